#!/bin/sh
# Fills the store of docker-compose.yml: from /data if CBPIR_DATA is set, or else with a sample if
# the store has nothing yet. With arguments, it runs that cbpir command on the store instead.
set -euf

# The user's files may be readable by their owner alone, and the store must not belong to root.
if [ "$(id -u)" = 0 ]; then
    exec setpriv --reuid 10001 --regid 10001 --clear-groups \
        --inh-caps +dac_override --ambient-caps +dac_override sh "$0" "$@"
fi

# Each day from 1900-01-01 to 2099-12-31, and that day in words.
calendar() {
    seq -f '1900-01-01 + %.0f days' 0 73048 | date -u -f - '+%F,"%A, %-d %B %Y%n"'
}

if [ $# -gt 0 ]; then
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
    cbpir build /data $BUILD_FLAGS
    # A build that runs beside this one makes gc fail, and the next start collects instead.
    cbpir gc || true
elif [ -n "$(ls -A "$CBPIR_STORE/published" 2>/dev/null)" ]; then
    echo "The store keeps what it has. Set CBPIR_DATA to replace that."
else
    echo "Building the sample, whose keys are dates such as 1969-07-20."
    # Small blocks give every worker a share of so little data.
    calendar | cbpir build - --format csv --no-header --key 1 --value 2 \
        --hint --list-keys --slot-size 4096 --block-slots 32
fi
