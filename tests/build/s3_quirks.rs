//! Commands on a small S3 service of the test's own, which misbehaves as real ones are known to.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Router,
    body::Bytes,
    extract::DefaultBodyLimit,
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use tokio::{net::TcpListener, runtime::Runtime};

use crate::harness::{Env, Ran, Site};

const BUILD: &str = "build --random 4KiB --record-size 1KiB --store s3://bucket/db";
const VERIFY: &str = "verify --all --store s3://bucket/db";

/// A request, whose `key` is spelt as in XML.
struct Request {
    method: Method,
    key: String,
    query: HashMap<String, String>,
    is_conditional: bool,
    /// The write is done, and then reported as failed.
    loses_its_reply: bool,
}

/// Answers a request in place of the service, or changes it on its way there.
type Quirk = Box<dyn FnMut(&mut Request) -> Option<Response> + Send>;

struct Bucket {
    objects: BTreeMap<String, (Bytes, SystemTime)>,
    quirk: Quirk,
}

/// It has no bulk delete, and no uploads in parts.
struct Service {
    url: String,
    bucket: Arc<Mutex<Bucket>>,
    site: Site,
    _runtime: Runtime,
}

impl Service {
    fn plain() -> Self {
        Self::with(|_| None)
    }

    fn with(quirk: impl FnMut(&mut Request) -> Option<Response> + Send + 'static) -> Self {
        let bucket = Arc::new(Mutex::new(Bucket {
            objects: BTreeMap::new(),
            quirk: Box::new(quirk),
        }));
        let served = bucket.clone();
        let answer = async move |method, uri: Uri, headers: HeaderMap, body| {
            let path = uri.path().strip_prefix("/bucket").unwrap_or(uri.path());
            let query = url::form_urlencoded::parse(uri.query().unwrap_or("").as_bytes());
            let request = Request {
                method,
                key: path.strip_prefix('/').unwrap_or(path).into(),
                query: query.into_owned().collect(),
                is_conditional: headers.contains_key(header::IF_NONE_MATCH),
                loses_its_reply: false,
            };
            served.lock().unwrap().answer(request, &headers, body)
        };
        let routes = Router::new().fallback(answer);
        let routes = routes.layer(DefaultBodyLimit::disable());
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, routes).into_future());
        Self {
            url,
            bucket,
            site: Site::new(),
            _runtime: runtime,
        }
    }

    fn run(&self, line: &str, env: Env) -> Ran {
        let mut command = self.site.command(line);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
            command.env_remove(name);
        }
        command.envs([
            ("AWS_ENDPOINT_URL", self.url.as_str()),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("CBPIR_BLOCK_CACHE__DIR", "blocks"),
            ("NO_PROXY", "127.0.0.1"),
        ]);
        Ran(command.envs(env.iter().copied()).output().unwrap())
    }

    fn count(&self, prefix: &str) -> usize {
        let bucket = self.bucket.lock().unwrap();
        let keys = bucket.objects.keys();
        keys.filter(|key| key.starts_with(prefix)).count()
    }
}

impl Bucket {
    fn answer(&mut self, mut request: Request, headers: &HeaderMap, body: Bytes) -> Response {
        if let Some(response) = (self.quirk)(&mut request) {
            return response;
        }
        let found = self.objects.get(&request.key);
        match (request.method, found) {
            (Method::GET, _) if request.query.contains_key("list-type") => {
                self.list(&request.query)
            }
            (Method::GET | Method::HEAD, Some((bytes, _))) => read(bytes, headers),
            (Method::GET | Method::HEAD, None) => refusal(404, "NoSuchKey"),
            (Method::PUT, Some(_)) if request.is_conditional => refusal(412, "PreconditionFailed"),
            (Method::PUT, _) => {
                self.objects.insert(request.key, (body, SystemTime::now()));
                if request.loses_its_reply {
                    return refusal(500, "InternalError");
                }
                [(header::ETAG, "\"tag\"")].into_response()
            }
            (Method::DELETE, _) => {
                self.objects.remove(&request.key);
                StatusCode::NO_CONTENT.into_response()
            }
            _ => refusal(400, "NotImplemented"),
        }
    }

    fn list(&self, query: &HashMap<String, String>) -> Response {
        let value = |name| query.get(name).map_or("", String::as_str);
        let (prefix, after) = (value("prefix"), value("start-after"));
        let mut entries = Vec::new();
        for (key, (bytes, written)) in &self.objects {
            let Some(rest) = key.strip_prefix(prefix).filter(|_| key.as_str() > after) else {
                continue;
            };
            entries.push(match (value("delimiter"), rest.split_once('/')) {
                ("/", Some((folder, _))) => {
                    format!("<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>")
                }
                _ => format!(
                    "<Contents><Key>{key}</Key><Size>{}</Size><LastModified>{}</LastModified></Contents>",
                    bytes.len(),
                    humantime::format_rfc3339(*written)
                ),
            });
        }
        entries.sort();
        entries.dedup();
        format!("<ListBucketResult>{}</ListBucketResult>", entries.concat()).into_response()
    }
}

fn read(bytes: &Bytes, headers: &HeaderMap) -> Response {
    let Some(range) = headers.get(header::RANGE) else {
        return bytes.clone().into_response();
    };
    let range = &range.to_str().unwrap()["bytes=".len()..];
    let (first, last) = range.split_once('-').unwrap();
    let part = bytes.slice(first.parse::<usize>().unwrap()..=last.parse().unwrap());
    let served = [(
        header::CONTENT_RANGE,
        format!("bytes {range}/{}", bytes.len()),
    )];
    (StatusCode::PARTIAL_CONTENT, served, part).into_response()
}

/// Amazon quotes the request in some refusals, with its session token.
fn refusal(status: u16, code: &str) -> Response {
    let body = format!(
        "<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code><Message>this &amp; that</Message>\
         <CanonicalRequest>x-amz-security-token:hunter2</CanonicalRequest></Error>"
    );
    (StatusCode::from_u16(status).unwrap(), body).into_response()
}

#[test]
fn leases_and_old_snapshots_go_on_a_service_without_bulk_delete() {
    let service = Service::plain();
    for seed in [1, 2, 3] {
        service.run(&format!("{BUILD} --seed {seed}"), &[]).ok();
    }
    assert_eq!(service.count("db/leases/"), 0);
    service
        .run("gc --grace 0s --store s3://bucket/db", &[])
        .ok();
    assert_eq!(service.count("db/published/"), 2);
}

#[test]
fn an_endpoint_that_names_the_bucket_gets_no_second_slash() {
    let service = Service::plain();
    let virtual_hosted = [("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true")];
    service.run(BUILD, &virtual_hosted).ok();
    assert_eq!(service.count("db/published/"), 1);
}

#[test]
fn requests_go_through_the_proxy_that_a_variable_names() {
    let (service, proxy) = (Service::plain(), Service::plain());
    service.run(BUILD, &[("AWS_PROXY_URL", &proxy.url)]).ok();
    assert_eq!((service.count(""), proxy.count("db/published/")), (0, 1));
}

#[test]
fn nothing_is_published_on_a_service_that_ignores_or_refuses_conditional_writes() {
    let ignoring = Service::with(|request| {
        request.is_conditional = false;
        None
    });
    let refusing = Service::with(|request| {
        let is_refused = request.is_conditional;
        is_refused.then(|| refusal(400, "NotImplemented"))
    });
    for service in [ignoring, refusing] {
        // The second build may find a store that the first has made.
        for _ in 0..2 {
            service
                .run(BUILD, &[])
                .fails(2, "does not honour If-None-Match");
        }
        assert_eq!(service.count(""), service.count("db/store.json"));
    }
}

#[test]
fn a_build_knows_its_own_pointer_when_the_reply_to_writing_it_was_lost() {
    let service = Service::with(|request| {
        request.loses_its_reply = request.key.starts_with("db/published/");
        None
    });
    let summary = service.run(&format!("{BUILD} --json"), &[]).ok();
    let summary: serde_json::Value = serde_json::from_slice(&summary).unwrap();
    assert_eq!(summary["published"], true);
    assert_eq!(service.count("db/published/"), 1);
}

#[test]
fn a_failed_request_is_repeated_no_sooner_than_after_a_second() {
    let attempts = Arc::new(Mutex::new(Vec::new()));
    let seen = attempts.clone();
    let service = Service::with(move |_| {
        let mut seen = seen.lock().unwrap();
        seen.push(Instant::now());
        (seen.len() == 1).then(|| refusal(503, "SlowDown"))
    });
    service.run(BUILD, &[]).ok();
    let attempts = attempts.lock().unwrap();
    assert!(attempts[1] - attempts[0] >= Duration::from_secs(1));
}

#[test]
fn objects_with_any_other_name_are_passed_over_and_kept() {
    let service = Service::plain();
    service.run(&format!("{BUILD} --seed 1"), &[]).ok();
    let before = service.count("");
    let mut foreign = Vec::new();
    for folder in ["published", "names", "manifests", "blobs", "leases"] {
        for name in ["Icon&#13;", "&#x0D;/1", "a//b", "../up", "Thumbs.db"] {
            let object = (Bytes::from("x"), SystemTime::now());
            foreign.push((format!("db/{folder}/{name}"), object));
        }
    }
    let all = before + foreign.len();
    service.bucket.lock().unwrap().objects.extend(foreign);
    service.run(VERIFY, &[]).ok();
    service.run("gc --store s3://bucket/db", &[]).ok();
    assert_eq!(service.count(""), all);
    service.run(&format!("{BUILD} --seed 2"), &[]).ok();
}

#[test]
fn a_refusal_is_explained_by_its_code_and_quotes_no_token() {
    for (method, status, code, words) in [
        (Method::GET, 403, "RequestTimeTooSkewed", "clock"),
        (Method::GET, 403, "AccessDenied", "access is denied"),
        (Method::GET, 400, "ExpiredToken", "this & that"),
        (Method::PUT, 404, "NoSuchBucket", "bucket does not exist"),
        (Method::PUT, 404, "NoSuchUpload", "no longer has the upload"),
    ] {
        let service =
            Service::with(move |request| (request.method == method).then(|| refusal(status, code)));
        let said = service.run(BUILD, &[]).fails(3, words).stderr();
        assert!(said.contains(code) && !said.contains("hunter2"), "{said}");
    }
}
