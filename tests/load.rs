//! `cbpir load` against a real cluster, through a proxy that can spoil its answers.

#[path = "load/proxy.rs"]
mod proxy;

use std::{
    fs,
    time::{Duration, SystemTime},
};

use cbpir_builder::Input;
use cbpir_core::wire::{Problem, ProblemKind};
use nix::{
    sys::signal::{self, Signal},
    unistd::Pid,
};
use proxy::{Fault, Ran, Site};
use serde_json::{Value, json};

fn records(count: u64) -> Input {
    Input::Random {
        count,
        record_size: 1000,
        seed: 7,
    }
}

fn only(wanted: u64, fault: impl Fn() -> Fault) -> impl Fn(u64) -> Fault {
    move |number| {
        if number == wanted {
            fault()
        } else {
            Fault::None
        }
    }
}

/// Fails unless `report` has every field of `wanted`.
#[track_caller]
fn assert_has(report: &Value, wanted: Value) {
    for (name, value) in wanted.as_object().unwrap() {
        assert_eq!(&report[name], value, "{name} in {report}");
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[tokio::test]
async fn every_scheme_completes_checked_retrievals_and_says_whether_it_is_private() {
    let site = Site::start(records(320), |_| Fault::None).await;
    for (scheme, flags) in [
        ("packed", ""),
        ("xpir", "--dims 8,10"),
        ("simplepir", ""),
        ("cbcpir", "--params p32:n=12,k=6,s=3,v=1"),
    ] {
        let ran = site
            .load(&format!(
                "--json --count 5 --seed 7 --scheme {scheme} {flags}"
            ))
            .await;
        let (report, private) = (ran.report(0), scheme != "cbcpir");
        assert_has(
            &report,
            json!({"scheme": scheme, "private": private, "errors": {}}),
        );
        assert_has(&report, json!({"completed": 5, "checked": 5, "wrong": 0}));
        assert_eq!(report["dims"] == json!([8, 10]), scheme == "xpir");
        assert_eq!(ran.err.contains("NOT private"), !private);
        // The mask or the hint came before the clock started.
        assert_eq!(
            number(&report["setup"]["hint_bytes"]) > 0.0,
            ["packed", "simplepir"].contains(&scheme)
        );
        assert_eq!(report["traffic"]["setup_bytes"], 0);
    }
}

#[tokio::test]
async fn one_corrupted_answer_fails_the_run() {
    for (scheme, corrupted, completed) in [("xpir", 4, 5), ("simplepir", 7, 5), ("xpir", 0, 6)] {
        let site = Site::start(records(64), only(corrupted, || Fault::Corrupt)).await;
        let ran = site
            .load(&format!("--json --count 6 --warm-up 2 --scheme {scheme}"))
            .await;
        assert_has(
            &ran.report(3),
            json!({"wrong": 1, "completed": completed, "failed": 0}),
        );
        assert!(ran.err.contains("wrong answers: 1"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_sample_checks_the_answers_that_it_says() {
    let site = Site::start(records(64), |_| Fault::Corrupt).await;
    let ran = site
        .load("--json --count 7 --warm-up 0 --check-every 3")
        .await;
    assert_has(
        &ran.report(3),
        json!({"check_every": 3, "checked": 3, "wrong": 3, "completed": 4}),
    );
}

#[tokio::test]
async fn records_of_another_seed_are_wrong_although_their_checksums_hold() {
    let site = Site::start(records(64), |_| Fault::None).await;
    let ran = site.load("--json --count 3 --warm-up 0 --seed 8").await;
    assert_has(&ran.report(3), json!({"wrong": 3, "completed": 0}));
    assert!(ran.err.contains("not what seed 8 generates"), "{ran:?}");
}

#[tokio::test]
async fn a_stalled_server_shows_in_the_tail_of_an_open_loop() {
    let site = Site::start(
        records(64),
        only(10, || Fault::Stall(Duration::from_secs(1))),
    )
    .await;
    // With one place only one retrieval meets the stall, and the rest must be charged their wait.
    let flags = "--json --scheme xpir --rate 100 --count 60 --max-in-flight 1 --warm-up 0";
    let report = site.load(flags).await.report(0);
    assert_has(&report, json!({"completed": 60, "not_started": 0}));
    // Retrieval 10 + n is due at 100 + 10 n ms, and cannot end before 1100 ms.
    for (percentile, least) in [("max", 1.0), ("p99", 0.98), ("p95", 0.95), ("p50", 0.68)] {
        assert!(number(&report["latency"][percentile]) >= least, "{report}");
    }
    assert!(number(&report["held_back"]) >= 49.0, "{report}");
}

#[tokio::test]
async fn queries_are_prepared_as_far_as_the_memory_allows() {
    let site = Site::start(records(64), |_| Fault::None).await;
    let all = site
        .load("--json --scheme xpir --count 8 --prepare")
        .await
        .report(0);
    assert_has(&all, json!({"completed": 8, "prepared": 8}));
    assert_eq!(all["stages"]["query"]["max"], 0.0);

    let half = number(&all["traffic"]["upload_bytes"]) / 2.0;
    let ran = site
        .load(&format!("--json --scheme xpir --count 8 --prepare {half}"))
        .await;
    let some = ran.report(0);
    assert_has(
        &some,
        json!({"completed": 8, "prepared": some["setup"]["prepared"]}),
    );
    assert!((1.0..4.0).contains(&number(&some["prepared"])), "{some}");
    assert!(ran.err.contains("made on the clock"), "{ran:?}");
}

#[tokio::test]
async fn a_run_follows_an_update_to_a_smaller_keyed_database() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a"), "value").unwrap();
    let keyed = Input::Folder(folder.path().into());
    let site = Site::start(records(256), only(5, move || Fault::Update(keyed.clone()))).await;
    let report = site
        .load("--json --scheme simplepir --count 12 --prepare")
        .await
        .report(0);
    assert_has(&report, json!({"completed": 12, "wrong": 0, "failed": 0}));
    assert!(number(&report["restarts"]) >= 1.0, "{report}");
    assert!(number(&report["traffic"]["setup_bytes"]) > 0.0, "{report}");

    let ran = site.load("--count 1 --seed 7").await;
    assert!(
        ran.code == Some(2) && ran.err.contains("leave out --seed"),
        "{ran:?}"
    );
}

#[tokio::test]
async fn refusals_are_counted_by_cause_and_their_text_stays_text() {
    let site = Site::start(records(64), |number| {
        let kind = [ProblemKind::Busy, ProblemKind::BlocksUnavailable][number as usize % 2];
        Fault::Refuse(Problem::new(kind, "<b>no</b> \u{1b}[2J"))
    })
    .await;
    let report = site.load("--json --count 4 --warm-up 0").await.report(3);
    assert_has(
        &report,
        json!({"completed": 0, "wrong": 0, "failed": 4, "latency": null}),
    );
    assert_eq!(report["errors"]["busy"]["count"], 2);
    assert_eq!(report["errors"]["blocks-unavailable"]["count"], 2);

    let ran = site
        .load("--count 4 --warm-up 0 --report page.html --title </title><u>&")
        .await;
    assert!(ran.err.contains("no retrieval completed"), "{ran:?}");
    assert!(ran.out.contains("<b>no</b>") && !(ran.out + &ran.err).contains('\u{1b}'));
    let page = fs::read_to_string(site.folder.path().join("page.html")).unwrap();
    assert!(page.contains("&lt;b&gt;no") && page.contains("&lt;/title&gt;&lt;u&gt;&amp;"));
    assert!(!page.contains("<b>") && !page.contains("<u>"));
}

#[tokio::test]
async fn an_interrupted_run_still_reports() {
    let site = Site::start(
        records(64),
        only(3, || Fault::Stall(Duration::from_hours(1))),
    )
    .await;
    let child = site.spawn("--json --concurrency 1 --duration 5m --warm-up 0 --report page.html");
    site.wait_for_retrievals(4).await;
    let process = Pid::from_raw(child.id().unwrap() as i32);
    signal::kill(process, Signal::SIGINT).unwrap();
    let report = Ran::wait_for(child).await.report(0);
    assert_has(
        &report,
        json!({"interrupted": true, "started": 4, "completed": 3, "abandoned": 1}),
    );
    let page = fs::read_to_string(site.folder.path().join("page.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(page.contains("stopped early") && !page.contains("src=") && !page.contains("href="));
}

fn busy() -> Fault {
    Fault::Refuse(Problem::new(ProblemKind::Busy, "no"))
}

#[tokio::test]
async fn a_sweep_says_the_highest_rate_that_each_scheme_held() {
    // Each sweep makes 12 retrievals, and loses one at its first scheme's highest rate.
    let site = Site::start(records(64), |number| only(5, busy)(number % 12)).await;
    let flags =
        "--scheme xpir,simplepir,xpir --rate 40,10,20,10 --count 2 --warm-up 0 --max-p99 1h";
    let sweep = site.load(&format!("{flags} --json")).await.report(0);
    for (at, scheme, highest) in [(0, "xpir", 20.0), (1, "simplepir", 40.0)] {
        let series = &sweep["schemes"][at];
        assert_has(series, json!({"scheme": scheme, "highest_rate": highest}));
        for (run, rate) in [10.0, 20.0, 40.0].into_iter().enumerate() {
            let run = &series["runs"][run];
            assert_has(run, json!({"scheme": scheme, "rate": rate, "started": 2}));
            assert_eq!(run["not_held"].is_null(), rate <= highest);
        }
    }

    let ran = site
        .load(&format!("{flags} --max-failed 0 --report -"))
        .await;
    assert_eq!(ran.code, Some(3), "{ran:?}");
    for words in [
        "xpir held 20 a second. At 40 a second, 1 of 2 failed",
        "simplepir held 40 a second, the highest rate tried.",
    ] {
        assert!(
            ran.err.contains(words) && ran.out.contains(words),
            "{}",
            ran.err
        );
    }
    assert!(ran.out.starts_with("<!DOCTYPE html>") && ran.out.ends_with("</html>"));
    for scheme in ["xpir", "simplepir"] {
        assert!(ran.out.contains(&format!("{scheme}: latency against rate")));
    }
}

#[tokio::test]
async fn an_interrupted_sweep_reports_its_runs_and_passes_no_limit() {
    let stall = || Fault::Stall(Duration::from_hours(1));
    let site = Site::start(records(64), only(2, stall)).await;
    let child = site.spawn("--json --rate 10,20,30 --count 2 --warm-up 0 --max-failed 0");
    site.wait_for_retrievals(3).await;
    signal::kill(Pid::from_raw(child.id().unwrap() as i32), Signal::SIGINT).unwrap();
    let ran = Ran::wait_for(child).await;
    assert_eq!(ran.report(3)["schemes"][0]["runs"][0]["completed"], 2);
    assert!(ran.err.contains("of 3 runs were made"), "{ran:?}");
}

#[tokio::test]
async fn a_slow_tail_and_retrievals_that_never_started_break_the_limits() {
    let site = Site::start(records(64), |_| Fault::Stall(Duration::from_millis(600))).await;
    // The first retrieval keeps the only place until the other nine are too late.
    let flags = "--json --rate 20 --duration 500ms --max-in-flight 1 --warm-up 0";
    for (limits, code, words) in [
        ("--max-failed 9 --max-p99 1h", 0, ""),
        ("--max-failed 89%", 3, "9 of 10 failed or never started"),
        ("--max-p99 500ms", 3, "over the limit of 500 ms"),
    ] {
        let ran = site.load(&format!("{flags} {limits}")).await;
        assert_has(
            &ran.report(code),
            json!({"completed": 1, "failed": 0, "not_started": 9}),
        );
        assert!(ran.err.contains(words), "{ran:?}");
    }
}

#[tokio::test]
async fn a_report_states_its_conditions_and_no_credentials() {
    let site = Site::start(records(64), |_| Fault::None).await;
    let began = SystemTime::now() - Duration::from_secs(1);
    let ran = site
        .load("--json --count 1 --token hunter2 --report page.html")
        .await;
    let (report, client) = (ran.report(0), cbpir_client::Client::builder(&site.proxy));
    let snapshot = client.served_snapshots().await.unwrap()[0];
    assert_has(
        &report,
        json!({"url": site.proxy, "snapshot": snapshot, "workers": 2}),
    );
    let date = humantime::parse_rfc3339(report["date"].as_str().unwrap()).unwrap();
    assert!((began..=SystemTime::now()).contains(&date));
    let generator = &report["generator"];
    assert_eq!(generator["version"], env!("CARGO_PKG_VERSION"));
    let page = fs::read_to_string(site.folder.path().join("page.html")).unwrap();
    let of_run = ["date", "url", "snapshot"].map(|name| &report[name]);
    let of_generator = ["version", "processor", "kernels"].map(|name| &generator[name]);
    for fact in of_run.into_iter().chain(of_generator) {
        let fact = fact.as_str().unwrap();
        assert!(!fact.is_empty() && page.contains(fact), "{fact}");
    }
    assert!(!(page + &ran.out + &ran.err).contains("hunter2"));
}

#[tokio::test]
async fn wrong_usage_is_refused_with_its_cause() {
    let site = Site::start(records(64), |_| Fault::None).await;
    for (flags, cause) in [
        ("--rate 0", "the rate must be"),
        ("--rate NaN", "the rate must be"),
        ("--rate 5 --max-in-flight 0", "from 1 to 10000"),
        ("--concurrency 1000000", "from 1 to 10000"),
        ("--count 0", "the count must be"),
        ("--duration 0s", "expected a time above zero"),
        ("--duration 500000000000years", "the duration must be"),
        ("--rate 5 --concurrency 2", "cannot be used with"),
        ("--count 5 --duration 1s", "cannot be used with"),
        ("--max-in-flight 2", "--rate"),
        ("--prepare 1KiB", "give --prepare more"),
        ("--report absent/page.html", "its folder does not exist"),
        ("--report - --json", "give --report a file"),
        ("--rate 5,0", "the rate must be"),
        ("--rate 5,,6", "invalid value"),
        ("--scheme xpir,download", "sends no queries"),
        (
            "--scheme xpir,packed --params p32",
            "with --scheme cbcpir only",
        ),
        ("--max-p99 0s", "expected a time above zero"),
        ("--max-failed 0.5", "or a share"),
        ("--max-failed 101%", "or a share"),
    ] {
        let ran = site.load(flags).await;
        assert!(
            ran.code == Some(2) && ran.err.contains(cause),
            "{flags}: {ran:?}"
        );
    }
    assert_eq!(
        site.retrievals(),
        2,
        "only the warm-up before --prepare may run"
    );
}

/// The library's front page, with no name that it does not show.
#[tokio::test]
async fn the_front_page_of_the_library_runs_as_written() -> Result<(), cbpir_client::Error> {
    use cbpir_load::{Length, Options, Pace};

    let site = Site::start(records(64), |_| Fault::None).await;
    let server = cbpir_client::Client::builder(site.cluster.url()).cache_dir(site.folder.path());
    let options = Options::new(Pace::Closed { concurrency: 4 }, Length::Count(8));
    let report = cbpir_load::run(server, options, std::future::pending(), |_| {}).await?;
    assert_eq!(report.expect("nothing stops this run").failure(), None);
    Ok(())
}
