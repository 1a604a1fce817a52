#!/bin/sh
# Fills the store of docker-compose.yml: from /data if CBPIR_DATA is set, or else with a sample if
# the store has nothing yet. With arguments, it runs that cbpir command on the store instead.
set -euf

# The user's files may be readable by their owner alone, and the store must not belong to root.
if [ "$(id -u)" = 0 ]; then
    exec setpriv --reuid 10001 --regid 10001 --clear-groups \
        --inh-caps +dac_override --ambient-caps +dac_override sh "$0" "$@"
fi
# All services run as this user.
umask 077
chmod -R go= "$CBPIR_STORE"

# Each day from 1900-01-01 to 2099-12-31, and that day in words.
calendar() {
    seq -f '1900-01-01 + %.0f days' 0 73048 | date -u -f - '+%F,"%A, %-d %B %Y%n"'
}

# Where /data is on the host's disk, however CBPIR_DATA spells it.
mounted_path() {
    while read -r _ _ _ path target _; do
        if [ "$target" = /data ]; then printf %s "$path"; fi
    done </proc/self/mountinfo
}

# record_of ARGUMENT...: the file that says where the database of this build came from. Its three
# lines are the kind of build (`sample`, `data` for CBPIR_DATA, or `command` for one given by hand),
# the mounted path, and CBPIR_DATA itself.
record_of() {
    suffix='' before=''
    for argument; do
        case "$before $argument" in
        "--db "*) suffix=-$argument ;;
        *" --db="*) suffix=-${argument#--db=} ;;
        esac
        before=$argument
    done
    printf %s "$CBPIR_STORE/compose-source$suffix"
}

has_a_database() {
    [ -n "$(ls -A "$CBPIR_STORE/published" 2>/dev/null)$(ls -A "$CBPIR_STORE/names" 2>/dev/null)" ]
}

# build KIND ARGUMENT...: the sample and another path's data are replaced unasked. In every other
# case the new input may be a cut-off copy of the old, and cbpir checks for that.
build() {
    kind=$1 path=$(mounted_path)
    shift
    record=$(record_of "$@") last_kind='' last_path='' last_name=''
    if [ -s "$record" ]; then
        { read -r last_kind && read -r last_path && read -r last_name; } <"$record" || true
    fi
    case "$last_kind,$kind, $* " in
    *" --replace "*) ;;
    sample,*) set -- --replace "$@" ;;
    data,data,*)
        [ "$path" = "$last_path" ] || [ "$DATA_NAME" = "$last_name" ] || set -- --replace "$@"
        ;;
    esac
    cbpir build "$@"
    printf '%s\n' "$kind" "$path" "$DATA_NAME" >"$record"
}

case " $* " in
*" --help "* | *" -h "*) exec cbpir "$@" ;;
esac

if [ "${1:-}" = build ]; then
    shift
    build command "$@"
elif [ $# -gt 0 ]; then
    exec cbpir "$@"
elif [ -n "$DATA_NAME" ]; then
    # Records are decompressed by their file's name, which the mount hides.
    case "$DATA_NAME $BUILD_FLAGS" in
    *.gz\ *--record-size* | *.zst\ *--record-size*)
        printf 'Decompress %s first: compressed records cannot be mounted.\n' "$DATA_NAME" >&2
        exit 2
        ;;
    esac
    printf 'Building %s, which is /data here.\n' "$DATA_NAME"
    # shellcheck disable=SC2086 # Each word is a flag.
    build data /data $BUILD_FLAGS
    # A build that runs beside this one makes gc fail, and the next start collects instead.
    cbpir gc || true
elif has_a_database; then
    echo "The store keeps what it has. Set CBPIR_DATA to replace that."
else
    echo "Building the sample, whose keys are dates such as 1969-07-20."
    # Small blocks give every worker a share of so little data.
    calendar | build sample - --format csv --no-header --key 1 --value 2 \
        --hint --list-keys --slot-size 4096 --block-slots 32
fi
