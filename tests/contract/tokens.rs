//! `jwt` mode: which tokens count, and how keys rotate.

use std::sync::{Arc, Mutex};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::support::*;

async fn outcome(caller: Caller) -> String {
    let error = caller.attempt("worklist.get", json!({})).await.err();
    error.map_or("ok".to_owned(), |error| text(&error["code"]).to_owned())
}

struct Signer {
    header: Header,
    key: EncodingKey,
    pem: String,
}

impl Signer {
    async fn new(algorithm: Algorithm, id: &str) -> Self {
        let (folder, mut header) = (Folder::default(), Header::new(algorithm));
        let (kind, read): (_, fn(&[u8]) -> _) = match algorithm {
            Algorithm::RS256 => ("RSA", EncodingKey::from_rsa_pem),
            Algorithm::ES256 => (
                "EC -pkeyopt ec_paramgen_curve:P-256",
                EncodingKey::from_ec_pem,
            ),
            _ => ("ED25519", EncodingKey::from_ed_pem),
        };
        folder
            .openssl(&format!("genpkey -algorithm {kind} -out key"))
            .await;
        header.kid = Some(id.to_owned());
        Self {
            header,
            key: read(&std::fs::read(folder.at("key")).unwrap()).unwrap(),
            pem: folder.openssl("pkey -in key -pubout").await,
        }
    }

    fn token(&self) -> String {
        jsonwebtoken::encode(&self.header, &claims("ann", 3600.0), &self.key).unwrap()
    }

    fn jwk(&self) -> Value {
        let jwk = Jwk::from_encoding_key(&self.key, self.header.alg).unwrap();
        json!(jwk).with(json!({ "kid": self.header.kid }))
    }
}

#[tokio::test]
async fn a_token_counts_only_if_all_of_it_is_right() {
    let engine = Engine::guarded(&[
        ("ANABRANCH_JWT_SECRET", SECRET),
        ("ANABRANCH_JWT_ISSUER", "login"),
        ("ANABRANCH_JWT_AUDIENCE", "engine"),
    ])
    .await;
    let good = claims("ann", 3600.0).with(json!({ "iss": "login", "aud": "engine" }));
    let with = |fields: Value| signed(&Header::default(), &good.clone().with(fields), SECRET);
    let soon = |seconds| claims("", seconds)["exp"].take();
    for token in [
        with(json!({})),
        with(json!({ "aud": ["other", "engine"], "nbf": soon(10.0) })),
    ] {
        assert_eq!(outcome(engine.bearer(&token)).await, "ok");
        assert_eq!(
            outcome(engine.header("authorization", &format!("bearer {token}"))).await,
            "ok"
        );
    }
    let encoded = |part: &Value| URL_SAFE_NO_PAD.encode(part.to_string());
    let as_root = encoded(&good.clone().with(json!({ "sub": "root" })));
    for token in [
        with(json!({ "exp": soon(-1.0) })),
        with(json!({ "exp": null })),
        with(json!({ "exp": "never" })),
        with(json!({ "nbf": soon(600.0) })),
        with(json!({ "sub": null })),
        with(json!({ "sub": "" })),
        with(json!({ "iss": "other" })),
        with(json!({ "iss": null })),
        with(json!({ "aud": ["other"] })),
        with(json!({ "aud": null })),
        with(json!({ "padding": "x".repeat(20_000) })),
        with(json!({})).replace(&encoded(&good), &as_root),
        signed(
            &Header::default(),
            &good,
            "another secret, which is just as long",
        ),
        signed(&Header::new(Algorithm::HS512), &good, SECRET),
        format!("{}.{as_root}.", encoded(&json!({ "alg": "none" }))),
        "no.token".to_owned(),
    ] {
        let error = engine
            .bearer(&token)
            .refused("unauthenticated", "worklist.get", json!({}))
            .await;
        assert!(!error.to_string().contains(&token), "{error}");
    }
    assert_eq!(
        outcome(engine.bearer(&with(json!({ "sub": "system" })))).await,
        "forbidden"
    );
}

#[tokio::test]
async fn a_queued_command_is_judged_when_it_was_stored() {
    let mut engine = Engine::guarded(&[("ANABRANCH_JWT_SECRET", SECRET)]).await;
    engine.stop_workers(Signal::SIGTERM).await;
    let brief = claims("root", 2.0);
    let token = signed(&Header::default(), &brief, SECRET);
    let put = |id: &str| json!({ "agents": [{ "id": id }] });
    let in_time = engine.bearer(&token).queue("org.put", put("ann")).await;
    until(true, async || {
        claims("", 0.0)["exp"].as_f64() > brief["exp"].as_f64()
    })
    .await;
    let too_late = engine.bearer(&token).queue("org.put", put("bob")).await;

    engine.add_workers(1).await;
    assert_eq!(in_time.await["ok"], true);
    assert_eq!(too_late.await["error"]["code"], "unauthenticated");
    assert_eq!(outcome(engine.bearer(&token)).await, "unauthenticated");
    for table in ["commands", "rejected"] {
        assert_eq!(engine.count(table).await, 1, "{table}");
        let quoting = format!("{table} AS row WHERE row::text LIKE '%{token}%'");
        assert_eq!(engine.count(&quoting).await, 0);
    }
}

#[tokio::test]
async fn pem_keys_verify_and_are_no_shared_secret() {
    for algorithm in [Algorithm::RS256, Algorithm::ES256, Algorithm::EdDSA] {
        let (first, second) = (
            Signer::new(algorithm, "1").await,
            Signer::new(algorithm, "2").await,
        );
        let folder = Folder::default();
        let file = folder.file("keys.pem", &first.pem);
        let name = format!("{algorithm:?}");
        let engine = Engine::guarded(&[
            ("ANABRANCH_JWT_KEYS", &file),
            ("ANABRANCH_JWT_ALGORITHM", &name),
        ])
        .await;
        let (old, new) = (first.token(), second.token());
        assert_eq!(outcome(engine.bearer(&old)).await, "ok", "{name}");
        assert_eq!(outcome(engine.bearer(&new)).await, "unauthenticated");
        let confused = signed(&Header::default(), &claims("root", 60.0), &first.pem);
        assert_eq!(outcome(engine.bearer(&confused)).await, "unauthenticated");

        folder.file("keys.pem", first.pem + &second.pem);
        assert_eq!(outcome(engine.bearer(&new)).await, "ok");
        assert_eq!(outcome(engine.bearer(&old)).await, "ok");
    }
}

#[tokio::test]
async fn a_key_withdrawn_from_a_file_stops_working() {
    let (signer, folder) = (Signer::new(Algorithm::ES256, "1").await, Folder::default());
    let others = [
        json!({ "kty": "unheard-of" }),
        json!({ "kty": "oct", "k": "c2VjcmV0" }),
    ];
    let set = |own: Value| json!({ "keys": [others[0], others[1], own] }).to_string();
    let engine = Engine::guarded(&[
        (
            "ANABRANCH_JWT_KEYS",
            &folder.file("keys.json", set(signer.jwk())),
        ),
        ("ANABRANCH_JWT_ALGORITHM", "ES256"),
        ("ANABRANCH_JWT_REFRESH", "1"),
    ])
    .await;
    let caller = engine.bearer(&signer.token());
    assert_eq!(outcome(caller.clone()).await, "ok");
    folder.file("keys.json", set(signer.jwk().with(json!({ "use": "enc" }))));
    until("unauthenticated".to_owned(), async || {
        outcome(caller.clone()).await
    })
    .await;
}

/// What a key server on loopback answers, and how often it was asked.
type Published = Arc<Mutex<(Option<Value>, usize)>>;

async fn serve_keys(published: Published, folder: &Folder) -> String {
    folder.certificates(&["server"]).await;
    let certificate = CertificateDer::from_pem_file(folder.at("server.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.at("server.key")).unwrap();
    #[expect(deprecated, reason = "it takes ring, as the worker does")]
    let tls = ServerConfig::builder().with_no_client_auth();
    let tls = TlsAcceptor::from(Arc::new(
        tls.with_single_cert(vec![certificate], key).unwrap(),
    ));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/keys", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(socket) = tls.accept(socket).await else {
                continue;
            };
            let mut lines = BufReader::new(socket).lines();
            while lines
                .next_line()
                .await
                .is_ok_and(|line| line.is_some_and(|line| !line.is_empty()))
            {}
            let (status, body) = {
                let mut published = published.lock().unwrap();
                published.1 += 1;
                published.0.as_ref().map_or((503, String::new()), |keys| {
                    (200, json!({ "keys": keys }).to_string())
                })
            };
            let response = format!(
                "HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            let _ = lines.get_mut().write_all(response.as_bytes()).await;
            let _ = lines.get_mut().shutdown().await;
        }
    });
    url
}

#[tokio::test]
async fn keys_at_a_url_rotate_and_outlast_its_outage() {
    let (old, new) = (
        Signer::new(Algorithm::ES256, "old").await,
        Signer::new(Algorithm::ES256, "new").await,
    );
    let published = Arc::new(Mutex::new((Some(json!([old.jwk()])), 0)));
    let folder = Folder::default();
    let (url, authority) = (
        serve_keys(published.clone(), &folder).await,
        folder.at("ca.pem"),
    );
    let settings = [
        ("ANABRANCH_JWT_KEYS", &*url),
        ("ANABRANCH_JWT_ALGORITHM", "ES256"),
        ("SSL_CERT_FILE", &*authority),
    ];
    let distrustful = Engine::guarded(&settings[..2]).await;
    assert_eq!(
        outcome(distrustful.bearer(&old.token())).await,
        "unavailable"
    );
    drop(distrustful);

    let engine = Engine::guarded(&settings).await;
    let (by_old, by_new) = (engine.bearer(&old.token()), engine.bearer(&new.token()));
    assert_eq!(outcome(by_old.clone()).await, "ok");

    let before = published.lock().unwrap().1;
    let many = futures_util::future::join_all((0..20).map(|_| outcome(by_new.clone())));
    assert_eq!(many.await, ["unauthenticated"; 20]);
    assert!(
        published.lock().unwrap().1 - before <= 3,
        "they share their readings"
    );

    published.lock().unwrap().0 = None;
    assert_eq!(outcome(by_new.clone()).await, "unavailable");
    assert_eq!(outcome(by_old.clone()).await, "ok");

    published.lock().unwrap().0 = Some(json!([new.jwk()]));
    assert_eq!(outcome(by_new).await, "ok");
    assert_eq!(outcome(by_old).await, "unauthenticated");
}

#[tokio::test]
async fn a_worker_does_not_start_with_unsafe_settings() {
    let (engine, folder) = (Engine::without_workers().await, Folder::default());
    let public = folder.file("public.pem", Signer::new(Algorithm::ES256, "1").await.pem);
    let private = folder.file(
        "private.pem",
        folder.openssl("genpkey -algorithm ED25519").await,
    );
    for (arguments, said) in [
        (&[][..], "found neither"),
        (&["--jwt-secret", "hunter2"], "at least 32 bytes"),
        (
            &["--jwt-secret", SECRET, "--jwt-keys", &public],
            "found both",
        ),
        (
            &["--jwt-secret", SECRET, "--jwt-algorithm", "none"],
            "such as HS256",
        ),
        (
            &["--jwt-keys", &public, "--jwt-algorithm", "HS256"],
            "expected `jwt_secret`",
        ),
        (&["--jwt-keys", &public], "check `jwt_algorithm`"),
        (
            &["--jwt-keys", &private, "--jwt-algorithm", "EdDSA"],
            "a private key",
        ),
        (&["--jwt-keys", &folder.at("absent")], "absent"),
    ] {
        let output = engine
            .cli(&[&["worker", "--auth", "jwt"], arguments].concat())
            .await
            .exits(2);
        assert_says(&output.stderr, said);
        assert!(!output.stderr.contains("hunter2") && !output.stderr.contains(SECRET));
    }
}
