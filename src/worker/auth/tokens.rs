//! Bearer tokens. No refusal and no log quotes any part of one.

use std::time::Duration;

use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::keys::{KeySet, Keyring};
use super::source::Source;
use crate::model::{AgentId, Code, Refusal, Time};
use crate::worker::call::unavailable;

const TOKEN_BYTES: usize = 16 * 1024;
const SECRET_BYTES: usize = 32;
/// How far the issuer's clock may be ahead. A token's end has no such grace.
const SKEW_SECONDS: f64 = 60.0;
const REMEMBERED: usize = 20_000;

/// It holds a secret, so it is not `Debug`.
pub struct TokenSettings {
    pub secret: Option<String>,
    /// Files and URLs with public keys.
    pub keys: Vec<String>,
    pub algorithm: Option<String>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    /// How often the keys are read again.
    pub refresh: Duration,
}

/// What is left to check of a token whose signature, issuer and audience are right.
#[derive(Clone)]
pub struct Claims {
    agent: AgentId,
    from: Time,
    until: Time,
}

pub struct Tokens {
    keyring: Keyring,
    algorithm: Algorithm,
    /// Checks the signature only. The library would judge the times by the present.
    validation: Validation,
    issuer: Option<String>,
    audience: Option<String>,
    refresh: Duration,
}

fn refuse(message: impl Into<String>) -> Refusal {
    Code::Unauthenticated.because(message)
}

impl Tokens {
    pub fn new(settings: TokenSettings) -> Result<Self, String> {
        let usual = if settings.secret.is_some() {
            "HS256"
        } else {
            "RS256"
        };
        let name = settings.algorithm.as_deref().unwrap_or(usual);
        let algorithm: Algorithm = name.parse().map_err(|_| {
            format!("expected a `jwt_algorithm` such as HS256, RS256, PS256, ES256 or EdDSA, but found {name:?}")
        })?;
        if settings.secret.is_some() != settings.keys.is_empty() {
            let found = if settings.keys.is_empty() {
                "neither"
            } else {
                "both"
            };
            return Err(format!(
                "expected either `jwt_secret` (ANABRANCH_JWT_SECRET) or `jwt_keys` (ANABRANCH_JWT_KEYS) in `jwt` mode, but found {found}"
            ));
        }
        let keyring = match (
            &settings.secret,
            algorithm.family() == AlgorithmFamily::Hmac,
        ) {
            (Some(secret), true) => {
                let key = DecodingKey::from_secret(secret.as_bytes()).ok();
                let key = key.filter(|_| secret.len() >= SECRET_BYTES).ok_or_else(|| {
                    format!("expected a `jwt_secret` of at least {SECRET_BYTES} bytes, but it is shorter; `openssl rand -hex 32` makes one")
                })?;
                Keyring::of_secret(key, algorithm)
            }
            (None, false) => {
                let sources = settings.keys.iter().map(|place| Source::new(place));
                let sources: Result<_, _> = sources.collect();
                Keyring::of_sources(
                    sources.map_err(|why| format!("in `jwt_keys`: {why}"))?,
                    algorithm,
                )?
            }
            (Some(_), false) => {
                return Err(format!(
                    "expected `jwt_keys` for {name}, but found `jwt_secret`"
                ));
            }
            (None, true) => {
                return Err(format!(
                    "expected `jwt_secret` for {name}, but found `jwt_keys`"
                ));
            }
        };
        let mut validation = Validation::new(algorithm);
        validation.required_spec_claims.clear();
        (validation.validate_exp, validation.validate_aud) = (false, false);
        Ok(Self {
            keyring,
            algorithm,
            validation,
            issuer: settings.issuer,
            audience: settings.audience,
            refresh: settings.refresh,
        })
    }

    /// So that a key that was withdrawn stops working.
    pub(super) async fn keep_fresh(&self) {
        loop {
            self.keyring.reread().await;
            tokio::time::sleep(self.refresh).await;
        }
    }

    /// Whom the header named at the time `sent`.
    pub(super) async fn bearer(
        &self,
        header: Option<&str>,
        sent: Time,
    ) -> Result<AgentId, Refusal> {
        let token = header
            .and_then(|header| header.trim().split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"))
            .ok_or_else(|| refuse("expected the header `Authorization: Bearer <token>`, but found none; the program takes --token"))?;
        let Claims { agent, from, until } = self.verify(token.1.trim_start()).await?;
        if sent >= until {
            Err(refuse(format!(
                "expected a valid token, but it expired at {until}; get a new one"
            )))
        } else if sent.plus_seconds(SKEW_SECONDS) < from {
            Err(refuse(format!(
                "expected a valid token, but it is not valid before {from}"
            )))
        } else if agent == AgentId::system() {
            Err(Code::Forbidden.because("expected an agent, but `system` is the engine's own name; issue the token to another `sub`"))
        } else {
            Ok(agent)
        }
    }

    async fn verify(&self, token: &str) -> Result<Claims, Refusal> {
        if token.len() > TOKEN_BYTES {
            return Err(refuse(
                "expected a token of at most 16 KiB, but it is longer",
            ));
        }
        let (mut keys, digest) = (self.keyring.current(), Sha256::digest(token).into());
        if let Some(claims) = keys.verified().get(&digest) {
            return Ok(claims.clone());
        }
        let header = jsonwebtoken::decode_header(token).ok();
        let header = header
            .filter(|header| header.alg == self.algorithm)
            .ok_or_else(|| {
                refuse(format!(
                    "expected a JWT signed with {:?}, but found something else",
                    self.algorithm
                ))
            })?;
        let id = header.kid.as_ref();
        let mut payload = self.payload(token, id, &keys);
        let is_known = |keys: &KeySet| id.is_some() && keys.keys().any(|key| key.id.as_ref() == id);
        if payload.is_none() && !is_known(&keys) {
            keys = self.keyring.reread().await;
            payload = self.payload(token, id, &keys);
            if payload.is_none() && keys.is_stale && !is_known(&keys) {
                return Err(unavailable(
                    "the token's key is unknown, and the current keys cannot be read",
                ));
            }
        }
        let payload = payload.ok_or_else(|| {
            refuse("expected a token signed with a known key, but its signature fits none")
        })?;
        let claims = self.claims(&payload)?;
        let mut verified = keys.verified();
        if verified.len() >= REMEMBERED {
            verified.clear();
        }
        verified.insert(digest, claims.clone());
        Ok(claims)
    }

    /// The content of a token, if one of the keys has signed it.
    fn payload(&self, token: &str, id: Option<&String>, keys: &KeySet) -> Option<Value> {
        keys.keys()
            .filter(|key| {
                key.id
                    .as_ref()
                    .zip(id)
                    .is_none_or(|(own, named)| own == named)
            })
            .find_map(|key| jsonwebtoken::decode(token, &key.key, &self.validation).ok())
            .map(|token| token.claims)
    }

    fn claims(&self, payload: &Value) -> Result<Claims, Refusal> {
        let lacks = |what: &str| {
            refuse(format!(
                "expected a token with {what}, but this one has not"
            ))
        };
        if self
            .issuer
            .as_ref()
            .is_some_and(|issuer| payload["iss"] != *issuer)
        {
            return Err(lacks("this deployment's issuer as `iss`"));
        }
        let audiences = payload["aud"]
            .as_array()
            .map_or(std::slice::from_ref(&payload["aud"]), Vec::as_slice);
        if self
            .audience
            .as_ref()
            .is_some_and(|own| !audiences.iter().any(|each| each == own))
        {
            return Err(lacks("this deployment's audience in `aud`"));
        }
        let time = |claim: &str| {
            let seconds = payload[claim]
                .as_f64()
                .ok_or_else(|| lacks(&format!("a time as `{claim}`")))?;
            Ok::<_, Refusal>(Time::default().plus_seconds(seconds))
        };
        let agent = payload["sub"].as_str().and_then(|id| id.parse().ok());
        Ok(Claims {
            agent: agent.ok_or_else(|| lacks("an agent's id as `sub`"))?,
            from: payload
                .get("nbf")
                .map_or(Ok(Time::default()), |_| time("nbf"))?,
            until: time("exp")?,
        })
    }
}
