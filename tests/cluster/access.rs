//! Tokens, TLS and logs.

use cbpir_core::{RandomId, SchemeSpec, wire::ProblemKind::Unauthorized};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;

use crate::{
    harness::{Site, wait_until},
    http::{Http, xpir_queries},
    requests::{RECORDS, retrieve},
};

#[test]
fn a_server_beyond_loopback_refuses_to_start_without_a_cluster_token() {
    let site = Site::with_records(RECORDS);
    for command in ["serve", "worker", "coordinator --worker http://127.0.0.1:1"] {
        site.run(&format!("{command} --store store --listen 0.0.0.0:0"))
            .fails(2, "set CBPIR_CLUSTER_TOKEN");
    }
}

#[test]
fn the_cluster_token_guards_workers_and_operator_routes_and_reaches_no_log() {
    let site = Site::with_records(RECORDS);
    site.write("token", "\u{feff}007-secret\r\n");
    let from_file = [
        ("CBPIR_CLUSTER_TOKEN_FILE", "token"),
        ("CBPIR_LOG__LEVEL", "debug"),
    ];
    let from_variable = [
        ("CBPIR_CLUSTER_TOKEN", "007-secret"),
        ("CBPIR_LOG__LEVEL", "debug"),
    ];
    let workers = [
        site.worker(&from_file),
        site.worker(&[("CBPIR_CLUSTER_TOKEN", "another")]),
    ];
    let coordinator = site.coordinator(&workers, "", &from_variable);
    site.check_record(&coordinator, 1, 4000, "");

    let lease = format!("/v1/leases/{}", RandomId::generate());
    let guarded = [
        (&workers[0], "PUT", &*lease),
        (&workers[0], "GET", "/metrics"),
        (&coordinator, "GET", "/v1/status"),
        (&coordinator, "GET", "/metrics"),
    ];
    for (server, method, path) in guarded {
        let with = |token| {
            Http::to(server)
                .header("authorization", token)
                .raw(method, path, &[])
        };
        Http::to(server)
            .raw(method, path, &[])
            .refused(401, Unauthorized, "cluster token");
        with("Bearer 007-secre").refused(401, Unauthorized, "cluster token");
        assert_ne!(with("bearer 007-secret").status, 401);
        Http::to(server).get("/healthz").ok();
    }
    let status = format!("status --url {}", coordinator.url);
    site.run(&status).fails(3, "CBPIR_CLUSTER_TOKEN");
    assert!(
        site.run(&format!("{status} --token-file token"))
            .text()
            .contains("is down: this route needs the cluster token")
    );
    assert!(
        workers
            .iter()
            .chain([&coordinator])
            .all(|server| !server.log().contains("007-secre"))
    );
}

#[test]
fn status_sends_the_settings_token_only_to_where_they_listen() {
    let site = Site::with_records(RECORDS);
    let token = ("CBPIR_CLUSTER_TOKEN", "secret");
    // This server would take the token, so its refusal shows that none was sent.
    let server = site.serve("", &[token]);
    let (status, url) = (
        format!("status --url {}", server.url),
        ("CBPIR_URL", &*server.url),
    );
    site.run_with(&status, &[token]).fails(3, "--token-file");
    site.run_with("status", &[token, url])
        .fails(3, "--token-file");
    site.run_with("status", &[token, url, ("CBPIR_LISTEN", server.address())])
        .ok();
}

#[test]
fn client_tokens_guard_retrievals() {
    let site = Site::with_records(RECORDS);
    let utf16 = "\u{feff}first\r\n\r\nsecond\r\n".encode_utf16();
    site.write(
        "tokens",
        utf16.flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let server = site.serve(
        "",
        &[
            ("CBPIR_COORDINATOR__CLIENT_TOKENS_FILE", "tokens"),
            ("CBPIR_CLUSTER_TOKEN", "own"),
        ],
    );
    site.check_record(&server, 1, 4000, "--token second");
    for flags in ["", "--token third"] {
        site.run(&format!("get --url {} --index 1 {flags}", server.url))
            .fails(3, "pass --token");
    }
    site.run(&format!("status --url {} --token second", server.url))
        .fails(3, "cluster token");
    let status = format!("status --url {}", server.url);
    let own = ("CBPIR_LISTEN", server.address());
    let env = [
        ("CBPIR_TOKEN", "second"),
        ("CBPIR_CLUSTER_TOKEN", "own"),
        own,
    ];
    site.run_with(&status, &env).ok();
    let env = [("CBPIR_CLUSTER_TOKEN", "of-another-cluster"), own];
    site.run_with(&format!("{status} --token own"), &env).ok();
}

/// Writes `cert.pem` and `key.pem` for loopback, their authority `ca.pem`, and an `other.pem`.
fn write_certificates(site: &Site) {
    let authority = |name: &str| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        site.write(name, authority.pem());
        authority
    };
    let (own, _) = (authority("ca.pem"), authority("other.pem"));
    let key = KeyPair::generate().unwrap();
    let names = CertificateParams::new(["127.0.0.1".to_owned(), "localhost".to_owned()]).unwrap();
    site.write("cert.pem", names.signed_by(&key, &own).unwrap().pem());
    site.write("key.pem", key.serialize_pem());
}

#[test]
fn each_of_two_operators_has_its_own_token_and_authority() {
    let (site, other) = (Site::with_records(RECORDS), Site::with_records(RECORDS));
    write_certificates(&other);
    other.write("tokens", "theirs");
    site.write("ca.pem", std::fs::read(other.path("ca.pem")).unwrap());
    let env = [
        ("CBPIR_TLS__CERT", "cert.pem"),
        ("CBPIR_TLS__KEY", "key.pem"),
        ("CBPIR_COORDINATOR__CLIENT_TOKENS_FILE", "tokens"),
        ("CBPIR_CA", "ca.pem"),
    ];
    let (first, second) = (site.serve("", &[]), other.serve("", &env));
    let two = format!(
        "--scheme cbcpir --params p32:n=12,k=6,s=3,v=1 --mask-url {}",
        second.url
    );
    let get = |flags| site.run(&format!("get --url {} --index 1 {two} {flags}", first.url));
    // Whatever the system trusts, it is not this authority.
    assert!(!get("--ca ca.pem --mask-token theirs").0.status.success());
    get("--mask-ca ca.pem --token theirs")
        .fails(3, &format!("{}/ answered 401", second.url))
        .fails(3, "--mask-token");
    let flags = format!("{two} --mask-ca ca.pem --mask-token theirs");
    site.check_record(&first, 1, 4000, &flags);
}

#[test]
fn both_servers_speak_tls_under_a_custom_authority() {
    let site = Site::with_records(RECORDS);
    write_certificates(&site);
    let env = [
        ("CBPIR_TLS__CERT", "cert.pem"),
        ("CBPIR_TLS__KEY", "key.pem"),
        ("CBPIR_TLS__CA", "ca.pem"),
        ("CBPIR_CA", "ca.pem"),
    ];
    let worker = site.worker(&env);
    let by_name = worker.url.replace("127.0.0.1", "localhost");
    let coordinator = site.coordinator(&[], &format!("--discover {by_name}"), &env);
    assert!(by_name.starts_with("https://") && coordinator.url.starts_with("https://"));
    site.check_record(&coordinator, 7, 4000, "--ca ca.pem");
    site.run(&format!(
        "get --url {} --index 7 --ca other.pem",
        coordinator.url
    ))
    .fails(3, "certificate");
    site.run_with(
        "worker --store store",
        &[
            ("CBPIR_TLS__CERT", "cert.pem"),
            ("CBPIR_TLS__KEY", "ca.pem"),
        ],
    )
    .fails(2, "ca.pem");
}

#[test]
fn a_request_id_reaches_the_workers_structured_logs_unless_it_is_not_plain() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(1, "", &[("CBPIR_LOG__JSON", "true")]);
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[]);
    let ask = |id| {
        http.header("x-request-id", id)
            .send(
                "POST",
                "/v1/retrieve",
                &retrieve(&open, xpir_queries(&plan, 1)),
            )
            .ok()
    };
    assert_eq!(ask("trace-42").header("x-request-id"), Some("trace-42"));
    assert_eq!(
        ask("a\" level=\"forged")
            .header("x-request-id")
            .unwrap()
            .len(),
        32
    );
    for server in [&coordinator, &workers[0]] {
        wait_until("the id is logged", || {
            let lines = server
                .log()
                .lines()
                .flat_map(serde_json::from_str)
                .collect::<Vec<Value>>();
            lines
                .iter()
                .any(|line| line["span"]["request_id"] == "trace-42")
        });
        assert!(!server.log().contains("forged"));
    }
    assert_eq!(
        coordinator.metric("requests_total{route=\"/v1/retrieve\",status=\"200\"}"),
        2.0
    );
}
