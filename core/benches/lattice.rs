//! The lattice schemes on one core, beside what the machine allows.
//!
//!     cargo bench -p cbpir-core --bench lattice -- [--json] [--mib N] [limits] [scan] [hint] [packed] [xpir]
//!
//! The limits are always measured. The default is everything, on 1 GiB, which needs 5.5 GiB of
//! memory. `CBPIR_SIMD` picks the level.

use std::{env, hint::black_box, ops::Range, process::ExitCode, sync::Arc};

use bytes::Bytes;
use cbpir_core::{
    Aligned, Layout, SchemeSpec, SecretRng, Simd,
    plan::Plan,
    schemes::{Accumulator, Column, InMemory, Querier, QueryRun, Scanner, simplepir, xpir},
};
use cpu_time::ThreadTime;
use rand::Rng;

const MIB: usize = 1 << 20;
const SEED: [u8; 32] = [7; 32];
const SIMPLEPIR_COLUMN: usize = 32768;
const XPIR_COLUMN: usize = 2 * MIB;
const XPIR_ROW: usize = 4096;

/// The figures so far, by name.
#[derive(Default)]
struct Report(Vec<(String, f64)>);

impl Report {
    fn add(&mut self, name: impl Into<String>, value: f64) -> f64 {
        self.0.push((name.into(), value));
        value
    }

    fn print(&self, json: bool) {
        let simd = Simd::current();
        if json {
            let field = |(name, value): &(String, f64)| format!(", \"{name}\": {value:e}");
            let fields: String = self.0.iter().map(field).collect();
            println!("{{\"simd\": \"{simd}\"{fields}}}");
            return;
        }
        println!("{:44} {simd}", "simd");
        for (name, value) in &self.0 {
            match value {
                0.01..1e4 => println!("{name:44} {value:.3}"),
                _ => println!("{name:44} {value:.3e}"),
            }
        }
    }
}

/// The least processor time that this thread takes for `work` in `runs` runs.
fn seconds<T>(runs: usize, mut work: impl FnMut() -> T) -> f64 {
    let times = (0..runs).map(|_| {
        let start = ThreadTime::now();
        black_box(work());
        start.elapsed().as_secs_f64()
    });
    times.fold(f64::INFINITY, f64::min)
}

/// Touched memory, in huge pages where the system has them, as a worker's is.
fn pages(len: usize) -> Aligned {
    let mut pages = Aligned::zeroed(len);
    pages.fill(1);
    pages
}

/// One scheme's queries over the data, ready to scan.
struct Scan<'a> {
    scanner: Arc<dyn Scanner>,
    data: &'a [u8],
    columns: Vec<Column<'a>>,
    /// The prepared block of each row, if the scheme has any.
    prepared: &'a [Bytes],
    queries: Vec<Box<cbpir_core::schemes::LoadedQuery>>,
    rows: u64,
    sums: Vec<Vec<u8>>,
}

impl<'a> Scan<'a> {
    /// Also times the steps before and after the scan, which are what the scheme's `Costs` state.
    fn new(
        report: &mut Report,
        (name, scanner, querier): (&str, Arc<dyn Scanner>, &dyn Querier),
        data: &'a [u8],
        column_bytes: usize,
    ) -> Self {
        let columns: Vec<_> = Column::all_of(data, None, column_bytes).collect();
        let (sizes, count) = (scanner.sizes(), columns.len() as u64);
        let rows = sizes.rows_of(&(0..column_bytes as u64)).end;
        let mut step = |step: &str, items: u64, work: &mut dyn FnMut()| {
            let name = format!("{name}_{step}_seconds");
            report.add(name, seconds(3, work) / items as f64);
        };

        let rng = &mut SecretRng::insecure_from_seed(1);
        let mut secrets = Vec::new();
        let mut query = cbpir_core::schemes::Query::default();
        step("query_column", count, &mut || {
            let (fresh, secret) = querier.query(count, 0, rng);
            query = fresh;
            secrets.push(secret);
        });
        let runs = [QueryRun {
            first_column: 0,
            bytes: &scanner.widen(count, query.columns.into()),
        }];
        let prepare = || scanner.load_query(&query.head, &runs).unwrap();
        step("load_column", count, &mut || drop(prepare()));
        let sums = vec![vec![0; rows as usize * sizes.sum_row]; sizes.shared_queries];
        let mut answer = vec![0; rows as usize * sizes.answer_row];
        step("finish_row", rows, &mut || {
            scanner.finish(&query.head, &sums[0], &mut answer);
        });
        step("decode_row", rows, &mut || {
            let secret = secrets.pop().unwrap();
            black_box(secret.decode(&answer, 0..column_bytes as u64).unwrap());
        });
        Self {
            queries: (0..sizes.shared_queries).map(|_| prepare()).collect(),
            scanner,
            data,
            columns,
            prepared: &[],
            rows,
            sums,
        }
    }

    /// Times one scan for the first `count` queries: of the columns, and of the prepared blocks.
    fn once(&mut self, count: usize) -> [f64; 2] {
        let (scanner, row) = (&self.scanner, self.scanner.sizes().sum_row);
        let mut on_bytes = |bytes: Range<usize>, work: &dyn Fn(&mut [Accumulator<'_>])| {
            let jobs = self.queries.iter().zip(&mut self.sums).take(count);
            let jobs = jobs.map(|(query, sum)| Accumulator {
                query: &**query,
                sum: &mut sum[bytes.clone()],
            });
            let mut jobs: Vec<_> = jobs.collect();
            seconds(1, || work(&mut jobs))
        };
        let columns = on_bytes(0..self.rows as usize * row, &|jobs| {
            scanner.accumulate(&self.columns, 0..self.rows, jobs);
        });
        let prepared = self.prepared.iter().enumerate().map(|(index, block)| {
            on_bytes(index * row..(index + 1) * row, &|jobs| {
                scanner.accumulate_prepared(block, jobs);
            })
        });
        [columns, prepared.sum()]
    }

    /// Times in turns a scan for one query, a scan for as many as can share one, and a plain read of the raw data.
    /// Returns the first and the last.
    fn time(&mut self, report: &mut Report, name: &str, turns: usize) -> [f64; 2] {
        let reader = machine::fastest_read(self.data);
        let [mut one, mut batch, mut read] = [f64::INFINITY; 3];
        let most = self.queries.len();
        for turn in 0..turns {
            one = one.min(self.once(1).iter().sum());
            if turn % 5 == 0 {
                batch = batch.min(self.once(most).iter().sum());
            }
            read = read.min(seconds(1, &reader));
        }
        report.add(format!("{name}_seconds"), one);
        report.add(format!("{name}_batch_gain"), one * most as f64 / batch);
        [one, read]
    }
}

fn simplepir_queries<'a>(report: &mut Report, data: &'a [u8]) -> Scan<'a> {
    let hint = vec![1; simplepir::hint_bytes(SIMPLEPIR_COLUMN as u64) as usize];
    let querier = simplepir::querier(SEED, hint.into());
    let scheme = ("simplepir", simplepir::scanner(), &*querier);
    Scan::new(report, scheme, data, SIMPLEPIR_COLUMN)
}

fn simplepir_scan(report: &mut Report, data: &[u8]) {
    let mut scan = simplepir_queries(report, data);
    let [scan, read] = scan.time(report, "simplepir_scan", 15);
    report.add("simplepir_scan_share_of_read_bandwidth", read / scan);
}

/// Returns the time that the hint took.
fn simplepir_hint(report: &mut Report, data: &[u8]) -> f64 {
    const BLOCK: usize = 16 * MIB;
    let hint = seconds(1, || {
        let mut builder = simplepir::HintBuilder::new(SEED, SIMPLEPIR_COLUMN as u64);
        let firsts = (0..).step_by(BLOCK / SIMPLEPIR_COLUMN);
        for (first_column, block) in firsts.zip(data.chunks(BLOCK)) {
            builder.add(first_column, block);
        }
        builder.finish()
    });
    report.add("simplepir_hint_seconds", hint);
    // Four bytes of each of n words meet every byte of the data.
    let products = simplepir::hint_bytes(data.len() as u64) as f64;
    if let Some(peak) = machine::byte_products_per_second() {
        report.add("simplepir_hint_share_of_peak", products / hint / peak);
    }
    hint
}

/// The time of preparing includes hashing the table, and hashing and copying what is stored.
fn packed(report: &mut Report, data: &[u8], hint_seconds: Option<f64>) {
    let (spec, slots) = (SchemeSpec::Packed, data.len() as u64 / Layout::SLOT_ALIGN);
    let layout = Layout::new(slots, Layout::SLOT_ALIGN, 4096).unwrap();
    let shape = spec.scheme().preparer().unwrap().shape(&layout).unwrap();
    let plan = Plan::new(layout, spec, shape).unwrap();
    let mut table = None;
    let prepare = seconds(1, || table = InMemory::new(plan.clone(), data).ok());
    report.add("packed_prepare_seconds", prepare);
    if let Some(hint) = hint_seconds {
        report.add("packed_prepare_over_simplepir_hint", prepare / hint);
    }

    let (table, round) = (table.unwrap(), plan.last_round());
    let (querier, rng) = (table.querier().unwrap(), &mut SecretRng::from_os());
    let (query, _) = querier.query(round.columns, 0, rng);
    let blocks = [(0..plan.blocks()).collect()];
    let answer = table.answer(&query, &blocks).unwrap();
    let client = seconds(10, || {
        let (_, secret) = querier.query(round.columns, 0, rng);
        secret.decode(&answer, 0..round.column_bytes).unwrap()
    });
    report.add("packed_query_and_decoding_seconds", client);
    let head = seconds(10, || querier.query(0, 0, rng));
    report.add("packed_query_head_seconds", head);

    let scheme = ("packed", plan.scanner().clone(), &*querier);
    let mut ours = Scan::new(report, scheme, data, round.column_bytes as usize);
    ours.prepared = table.prepared_blocks();
    let mut theirs = simplepir_queries(&mut Report::default(), data);
    for (count, name) in [(1, "packed"), (ours.queries.len(), "packed_batch")] {
        let mut least = [f64::INFINITY; 3];
        for _ in 0..15 / count.min(5) {
            let ([columns, blocks], [plain, _]) = (ours.once(count), theirs.once(count));
            least = [0, 1, 2].map(|i| least[i].min([columns, blocks, plain][i]));
        }
        let [columns, blocks, plain] = least;
        report.add(format!("{name}_scan_seconds"), columns);
        report.add(format!("{name}_packing_seconds"), blocks);
        report.add(format!("{name}_over_simplepir"), (columns + blocks) / plain);
    }
}

fn xpir_scans(report: &mut Report, data: &[u8]) {
    let scanner = xpir::scanner();
    let derived = &mut *pages(scanner.derived_bytes(data.len()));

    // The same row again and again, so that the transforms never wait for memory.
    let bare = |transform: &mut dyn FnMut()| {
        let thousand = seconds(30, || (0..1000).for_each(|_| transform()));
        thousand / 1000.0 * (data.len() / XPIR_ROW) as f64
    };
    let ours = bare(&mut || scanner.derive(&data[..XPIR_ROW], derived));
    let plan = tfhe_ntt::prime64::Plan::try_new(2048, 1_125_899_904_679_937).unwrap();
    let mut poly = [1; 2048];
    report.add(
        "tfhe_ntt_transforms_seconds",
        bare(&mut || plan.fwd(&mut poly)),
    );
    // Deriving is the same transforms, and a disturbed run must not flatter the ratio below.
    let derive = report.add(
        "xpir_derive_seconds",
        seconds(2, || scanner.derive(data, derived)),
    );
    let ours = report.add("xpir_transforms_seconds", ours.min(derive));

    let scheme = ("xpir", scanner.clone(), &*xpir::querier());
    let mut scan = Scan::new(report, scheme, data, XPIR_COLUMN);
    let [raw, _] = scan.time(report, "xpir_raw", 3);
    report.add("xpir_raw_over_transforms", raw / ours);

    scan.columns = Column::all_of(data, Some(derived), XPIR_COLUMN).collect();
    let [kept, read] = scan.time(report, "xpir_kept", 7);
    report.add("xpir_kept_over_read", kept / read);
}

fn run(mib: usize, chosen: impl Fn(&str) -> bool) -> Report {
    let mut report = Report::default();
    let data = &mut *pages(mib * MIB);
    SecretRng::insecure_from_seed(0).fill_bytes(data);
    let data = &*data;
    report.add("bytes", data.len() as f64);
    let read = machine::fastest_read(data);
    let mut reads = [(); 15].map(|()| seconds(1, &read));
    reads.sort_by(f64::total_cmp);
    report.add("read_seconds", reads[0]);
    report.add("median_read_seconds", reads[reads.len() / 2]);
    if let Some(peak) = machine::word_products_per_second() {
        report.add("peak_word_products_per_second", peak);
    }
    if let Some(peak) = machine::byte_products_per_second() {
        report.add("peak_byte_products_per_second", peak);
    }
    if chosen("scan") {
        simplepir_scan(&mut report, data);
    }
    let hint_seconds = chosen("hint").then(|| simplepir_hint(&mut report, data));
    if chosen("packed") {
        packed(&mut report, data, hint_seconds);
    }
    if chosen("xpir") {
        xpir_scans(&mut report, data);
    }
    report
}

fn main() -> ExitCode {
    let (mut json, mut mib, mut parts) = (false, Some(1024), Vec::new());
    let mut args = env::args().skip(1);
    while let (Some(arg), Some(_)) = (args.next(), mib) {
        match arg.as_str() {
            "--bench" => {}
            "--json" => json = true,
            "--mib" => mib = args.next().and_then(|mib| mib.parse().ok()),
            "limits" | "scan" | "hint" | "packed" | "xpir" => parts.push(arg),
            _ => mib = None,
        }
    }
    let Some(mib @ 1..) = mib else {
        eprintln!("usage: lattice [--json] [--mib N] [limits] [scan] [hint] [packed] [xpir]");
        return ExitCode::from(2);
    };
    // All the work runs on the pool's one thread, whose time is measured.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build();
    let chosen = |part: &str| parts.is_empty() || parts.iter().any(|chosen| chosen == part);
    pool.unwrap().install(|| run(mib, chosen)).print(json);
    ExitCode::SUCCESS
}

/// The limits of one core.
#[allow(unsafe_code)]
mod machine {
    use super::{Simd, black_box, seconds};

    /// Reads `data` as `STREAMS` equal parts side by side.
    #[inline(always)]
    fn read<const STREAMS: usize>(data: &[u8]) -> [u64; 8] {
        let lines: &[[u64; 8]] = bytemuck::cast_slice(black_box(data));
        let len = lines.len() / STREAMS;
        let streams: [_; STREAMS] = std::array::from_fn(|i| &lines[i * len..][..len]);
        let mut sums = [0; 8];
        for line in 0..len {
            for stream in streams {
                for (sum, word) in sums.iter_mut().zip(stream[line]) {
                    *sum ^= word;
                }
            }
        }
        sums
    }

    /// Reads eight parts side by side and asks for their lines ahead, as the scan does. The parts are not a
    /// power of two apart, where they would compete in the cache.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn read_ahead(data: &[u8]) -> [u64; 8] {
        use std::arch::x86_64::*;
        let lines: &[[__m256i; 2]] = bytemuck::cast_slice(black_box(data));
        let len = lines.len() / 8 - 9;
        let streams: [_; 8] = std::array::from_fn(|i| &lines[i * len..][..len]);
        let mut sums = [_mm256_setzero_si256(); 2];
        let mut add = |line: &[__m256i; 2]| {
            _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(line).wrapping_add(8).cast());
            sums[0] = _mm256_xor_si256(sums[0], line[0]);
            sums[1] = _mm256_xor_si256(sums[1], line[1]);
        };
        for line in 0..len {
            for stream in streams {
                add(&stream[line]);
            }
        }
        lines[8 * len..].iter().for_each(add);
        bytemuck::cast(sums)
    }

    /// Reads `data` in one stream of whole lines, and asks for the line that is `AHEAD` further on.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f")]
    fn read_lines<const AHEAD: usize>(data: &[u8]) -> [u64; 8] {
        use std::arch::x86_64::*;
        let mut sum = _mm512_setzero_si512();
        for line in bytemuck::cast_slice::<_, __m512i>(black_box(data)) {
            if AHEAD > 0 {
                _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(line).wrapping_add(AHEAD).cast());
            }
            sum = _mm512_xor_si512(sum, *line);
        }
        bytemuck::cast(sum)
    }

    /// The fastest of several ways to read `data`.
    pub(super) fn fastest_read(data: &[u8]) -> impl Fn() -> [u64; 8] {
        type Read = unsafe fn(&[u8]) -> [u64; 8];
        #[allow(unused_mut)]
        let mut ways: Vec<Read> = vec![read::<1>, read::<4>, read::<8>];
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            #[target_feature(enable = "avx2")]
            fn wide<const STREAMS: usize>(data: &[u8]) -> [u64; 8] {
                read::<STREAMS>(data)
            }
            ways = vec![wide::<1>, wide::<2>, wide::<4>, wide::<8>, read_ahead];
            if is_x86_feature_detected!("avx512f") {
                ways.extend([
                    read_lines::<0> as Read,
                    read_lines::<64>,
                    read_lines::<1024>,
                ]);
            }
        }
        // SAFETY: a way is listed only if the processor has its instructions.
        let reads = ways.into_iter().map(|read| move || unsafe { read(data) });
        let timed = reads.map(|read| (seconds(3, read), read));
        timed
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .expect("there are ways")
            .1
    }

    #[cfg(target_arch = "x86_64")]
    const ROUNDS: usize = 1 << 20;

    /// The products a second of an instruction that makes so many, with nothing to wait for.
    #[cfg(target_arch = "x86_64")]
    macro_rules! peak {
        ($products:literal, $instruction:literal) => {{
            // SAFETY: the level has the instruction, and only declared registers change.
            let rounds = || unsafe {
                std::arch::asm!(
                    "vzeroall",
                    "2:",
                    ".irp i, 1,2,3,4,5,6,7,8,9,10,11,12",
                    $instruction,
                    ".endr",
                    "dec rcx",
                    "jnz 2b",
                    "vzeroupper",
                    inout("rcx") ROUNDS => _,
                    clobber_abi("sysv64"),
                )
            };
            Some((12 * $products * ROUNDS) as f64 / seconds(200, rounds))
        }};
    }

    /// The peak of the level's multiplier, in products of two bytes. `vpmaddwd` runs as fast as
    /// `vpmaddubsw`, with half as many of twice the width.
    pub(super) fn byte_products_per_second() -> Option<f64> {
        match Simd::current().name() {
            #[cfg(target_arch = "x86_64")]
            "avx2" => peak!(32, "vpmaddubsw ymm\\i, ymm0, ymm0"),
            #[cfg(target_arch = "x86_64")]
            "avx512" => peak!(64, "vpdpbusd zmm\\i, zmm0, zmm0"),
            _ => None,
        }
    }

    /// The same in whole products of words of about 50 bits, which take two instructions each.
    pub(super) fn word_products_per_second() -> Option<f64> {
        match Simd::current().name() {
            #[cfg(target_arch = "x86_64")]
            "avx2" => peak!(2, "vfmadd231pd ymm\\i, ymm0, ymm0"),
            #[cfg(target_arch = "x86_64")]
            "avx512" => peak!(4, "vpmadd52luq zmm\\i, zmm0, zmm0"),
            _ => None,
        }
    }
}
