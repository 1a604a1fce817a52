//! Which web pages a browser will let read a server's replies.

use cbpir_core::wire::ProblemKind::{MethodNotAllowed, Unauthorized};

use crate::{
    harness::{Process, Site},
    http::{Http, Reply},
    requests::RECORDS,
};

const PAGE: &str = "https://app.example.com";
const ALLOWED: &str = "access-control-allow-origin";

fn from(origin: &str, server: &Process) -> Http {
    Http::to(server).header("origin", origin)
}

fn preflight(page: &Http, path: &str) -> Reply {
    page.header("access-control-request-method", "PUT")
        .raw("OPTIONS", path, &[])
}

#[track_caller]
fn check_allowed(page: &Http, path: &str, expected: Option<&str>) {
    assert_eq!(page.get(path).header(ALLOWED), expected, "{path}");
    assert_eq!(preflight(page, path).header(ALLOWED), expected, "{path}");
}

#[test]
fn no_origin_is_allowed_by_default() {
    let site = Site::with_records(RECORDS);
    check_allowed(&from(PAGE, &site.serve("", &[])), "/v1/info", None);
}

#[test]
fn only_the_named_origins_are_allowed_and_their_preflights_need_no_token() {
    let site = Site::with_records(RECORDS);
    site.write("tokens", "secret");
    let server = site.serve(
        &format!("--allow-origin http://localhost:8080 --allow-origin {PAGE}/"),
        &[
            ("CBPIR_COORDINATOR__CLIENT_TOKENS_FILE", "tokens"),
            ("CBPIR_COORDINATOR__ALLOW_ORIGINS", "https://old.example"),
        ],
    );
    let (page, session) = (from(PAGE, &server), format!("/v1/sessions/{:032}", 0));
    for path in [
        "/v1/info",
        &format!("/v1/blobs/{:064}", 0),
        "/v1/retrieve",
        "/v1/sessions",
        &session,
        &format!("{session}/rounds/0/parts/0"),
        &format!("{session}/answer/0"),
    ] {
        check_allowed(&page, path, Some(PAGE));
        let reply = preflight(&page, path).ok();
        assert_eq!(reply.header("access-control-max-age"), Some("7200"));
    }
    for other in ["https://old.example", "http://app.example.com", "null"] {
        check_allowed(&from(other, &server), "/v1/info", None);
    }

    page.get("/v1/info").refused(401, Unauthorized, "token");
    let page = page.header("authorization", "Bearer secret");
    page.get("/v1/retrieve")
        .refused(405, MethodNotAllowed, "another method");
    let reply = page.get("/v1/info").ok();
    assert_eq!(reply.header(ALLOWED), Some(PAGE));
    assert_eq!(reply.header("vary"), Some("origin"));
}

#[test]
fn workers_and_the_operators_routes_allow_no_origin_even_when_all_are_allowed() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(1, "", &[("CBPIR_COORDINATOR__ALLOW_ORIGINS", "*")]);
    check_allowed(&from(PAGE, &coordinator), "/v1/info", Some("*"));
    for path in ["/v1/status", "/metrics", "/readyz"] {
        check_allowed(&from(PAGE, &coordinator), path, None);
    }
    for path in ["/metrics", &format!("/v1/leases/{:032}", 0)] {
        check_allowed(&from(PAGE, &workers[0]), path, None);
    }
}

#[test]
fn a_server_does_not_start_with_an_origin_that_no_browser_would_send() {
    let site = Site::new();
    for command in ["serve", "coordinator"] {
        site.run(&format!("{command} --allow-origin {PAGE}/app"))
            .fails(2, "allow all of https://app.example.com");
    }
    site.run_with("serve", &[("CBPIR_COORDINATOR__ALLOW_ORIGINS", "app")])
        .fails(2, "is not an origin");
}
