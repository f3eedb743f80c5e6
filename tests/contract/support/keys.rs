//! Tokens, keys and certificates, made anew for each test.

use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::{Caller, Engine, Folder, program, run};

pub const SECRET: &str = "only for tests, and long enough for HS256";

/// The claims of a token that ends this many seconds from now.
pub fn claims(agent: &str, seconds: f64) -> Value {
    let now = jiff::Timestamp::now().as_duration().as_secs_f64();
    json!({ "sub": agent, "exp": now + seconds })
}

pub fn signed(header: &Header, claims: &Value, secret: &str) -> String {
    let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
    jsonwebtoken::encode(header, claims, &key).unwrap()
}

/// Signed with [`SECRET`], for an hour.
pub fn token(agent: &str) -> String {
    signed(&Header::default(), &claims(agent, 3600.0), SECRET)
}

impl Caller {
    pub fn bearer(&self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }
}

impl Engine {
    /// One worker in `jwt` mode, whose admin is `root`.
    pub async fn guarded(settings: &[(&'static str, &str)]) -> Self {
        let mut engine = Self::without_workers().await;
        let mode = [("ANABRANCH_AUTH", "jwt"), ("ANABRANCH_ADMINS", "root")];
        let all = mode.iter().chain(settings);
        engine.settings = all
            .map(|(name, value)| (*name, (*value).to_owned()))
            .collect();
        engine.add_workers(1).await;
        engine
    }
}

impl Folder {
    /// Runs `openssl` in this folder and returns what it prints.
    pub async fn openssl(&self, arguments: &str) -> String {
        let mut command = program("openssl");
        run(command.current_dir(self.path()).args(arguments.split(' ')))
            .await
            .exits(0)
            .stdout
    }

    /// Makes `ca.pem`, and `<name>.pem` and `<name>.key` for loopback, which it vouches for.
    pub async fn certificates(&self, names: &[&str]) {
        let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
        self.openssl(&format!(
            "{new} -subj /CN=authority -keyout ca.key -out ca.pem"
        ))
        .await;
        for name in names {
            self.openssl(&format!(
                "{new} -subj /CN={name} -keyout {name}.key -out {name}.pem -CA ca.pem -CAkey ca.key \
                 -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
            ))
            .await;
        }
    }

    /// The path of a file in it.
    pub fn at(&self, name: &str) -> String {
        self.path().join(name).display().to_string()
    }
}
