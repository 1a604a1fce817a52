//! Several databases on one cluster.

use std::fs;

use cbpir_core::wire::ProblemKind::UnknownDatabase;

use crate::{
    harness::{Process, Site, wait_until},
    http::Http,
    lists::list,
};

fn wait_for_value(site: &Site, server: &Process, flags: &str, value: &str) {
    let get = format!("get key --url {} {flags}", server.url);
    wait_until(value, || site.run(&get).0.stdout == value.as_bytes());
}

#[test]
fn databases_come_change_and_go_without_a_restart() {
    let site = Site::new();
    site.build(&list([("key", "unnamed")]), "");
    let server = site.serve("", &[]);
    let url = &server.url;
    for name in ["phones", "a.b_c-1"] {
        site.build(&list([("key", name)]), &format!("--db {name} --list-keys"));
        wait_for_value(&site, &server, &format!("--db {name}"), name);
    }
    let by_url = site.run(&format!("get key --url {url}/db/phones/"));
    assert_eq!(by_url.text(), "phones");
    let keys = site.run(&format!("ls --url {url} --db phones"));
    assert_eq!(keys.text(), "key\n");
    site.run(&format!("plan --url {url} --db phones")).ok();

    site.update(&list([("key", "updated")]), &[], "--db phones");
    wait_for_value(&site, &server, "--db phones", "updated");
    assert_eq!(server.metric(r#"snapshot{database="phones"}"#), 2.0);
    assert_eq!(server.metric("snapshot"), 1.0);
    let labels = r#"{database="a.b_c-1",scheme="xpir"}"#;
    assert_eq!(server.metric(&format!("lookups_total{labels}")), 1.0);
    assert!(server.metric(&format!("sent_bytes_total{labels}")) > 4096.0);
    let status = site.run(&format!("status --url {url}")).text();
    assert!(status.contains("phones") && status.contains("a.b_c-1"));

    site.run("drop --store store --db phones").ok();
    let http = Http::to(&server);
    wait_until("it is gone", || {
        http.get("/db/phones/v1/info").status == 404
    });
    http.get("/db/phones/v1/info")
        .refused(404, UnknownDatabase, "phones");
    site.run(&format!("get key --url {url} --db phones"))
        .fails(2, "phones");
    site.publish("rollback --db phones");
    wait_for_value(&site, &server, "--db phones", "updated");

    site.run("drop --store store --db phones").ok();
    site.run("gc --store store --grace 0s").ok();
    assert_eq!(site.path("store/manifests").read_dir().unwrap().count(), 2);
    site.run("verify --store store --all").ok();
    wait_for_value(&site, &server, "", "unnamed");
    wait_for_value(&site, &server, "--db a.b_c-1", "a.b_c-1");
    for private in ["metrics", "v1/status"] {
        assert_eq!(http.get(&format!("/db/a.b_c-1/{private}")).status, 404);
    }
}

#[test]
fn a_damaged_database_stops_no_other() {
    let site = Site::new();
    let damaged = site.build(&list([("key", "lost")]), "--db damaged");
    site.build(&list([("key", "kept")]), "--db sound");
    let manifest = format!("store/manifests/{}", damaged["snapshot"].as_str().unwrap());
    fs::write(site.path(&manifest), "nonsense").unwrap();
    let server = site.serve("", &[]);
    wait_for_value(&site, &server, "--db sound", "kept");
    site.wait_for_warning(&server, "database damaged: snapshot 1 cannot be served");
    assert_eq!(server.metric(r#"update_stuck{database="damaged"}"#), 1.0);
    assert_eq!(site.run("verify --store store").0.status.code(), Some(3));
    site.run("verify --store store --db sound").ok();
    site.update(&list([("key", "updated")]), &[], "--db sound");
    wait_for_value(&site, &server, "--db sound", "updated");
}

#[test]
fn a_name_that_is_not_safe_in_a_path_and_a_url_is_refused() {
    let site = Site::new();
    site.build(&list([("key", "value")]), "--db a");
    let server = site.serve("", &[]);
    let long = "a".repeat(65);
    for name in ["..", "a/b", "../a", "A", "é", "a%2fb", ".a", "a?", &long] {
        for command in ["build --random 1KiB --record-size 8", "rollback", "drop"] {
            site.run(&format!("{command} --store store --db {name}"))
                .fails(2, "a database's name has");
        }
    }
    for name in ["%2e%2e", "A", "a%2fb", &long] {
        let reply = Http::to(&server).get(&format!("/db/{name}/v1/info"));
        assert_eq!(reply.status, 404, "{name}");
    }
    assert_eq!(site.path("store/names").read_dir().unwrap().count(), 1);
}
