//! The keys that tokens may be signed with, and their rotation.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::source::Source;
use super::tokens::Claims;

/// The least time between two readings, however many unknown keys are asked for.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Key {
    pub id: Option<String>,
    pub key: DecodingKey,
}

/// The keys as they were last read.
#[derive(Default)]
pub struct KeySet {
    /// Those of each source.
    keys: Vec<Vec<Key>>,
    /// Whether a source could not be read, and has its earlier keys.
    pub is_stale: bool,
    /// The tokens that these keys have signed, by digest. A signature costs more than most requests.
    verified: Mutex<HashMap<[u8; 32], Claims>>,
}

impl KeySet {
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().flatten()
    }

    pub fn verified(&self) -> MutexGuard<'_, HashMap<[u8; 32], Claims>> {
        self.verified.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Passes over what a key set may hold for other purposes.
fn from_jwk(entry: &Value, algorithm: Algorithm) -> Option<Key> {
    let allows = |field: &str, wanted: Value| entry.get(field).is_none_or(|found| *found == wanted);
    let jwk: Jwk = serde_json::from_value(entry.clone()).ok()?;
    let key = DecodingKey::from_jwk(&jwk).ok()?;
    let fits = key.family() == algorithm.family()
        && allows("use", json!("sig"))
        && allows("alg", json!(algorithm));
    fits.then_some(Key {
        id: jwk.common.key_id,
        key,
    })
}

fn from_pem(block: &str, algorithm: Algorithm) -> Option<Key> {
    let key = match algorithm.family() {
        AlgorithmFamily::Rsa => DecodingKey::from_rsa_pem(block.as_bytes()),
        AlgorithmFamily::Ec => DecodingKey::from_ec_pem(block.as_bytes()),
        _ => DecodingKey::from_ed_pem(block.as_bytes()),
    };
    key.ok().map(|key| Key { id: None, key })
}

/// The keys of a JWKS, or of any number of PEM blocks. No error quotes the text.
fn parse(text: &str, algorithm: Algorithm) -> Result<Vec<Key>, String> {
    let text = text.trim_start_matches('\u{FEFF}');
    if text.contains("PRIVATE KEY-----") {
        return Err("it has a private key; give only the public one".to_owned());
    }
    if text.contains("-----BEGIN") {
        let blocks = text
            .match_indices("-----BEGIN")
            .map(|(at, _)| from_pem(&text[at..], algorithm));
        let keys: Option<_> = blocks.collect();
        return keys.ok_or_else(|| {
            "it has a PEM block that is no such key; check `jwt_algorithm`".to_owned()
        });
    }
    let set: Value = serde_json::from_str(text).unwrap_or_default();
    let entries = set["keys"]
        .as_array()
        .ok_or("it is neither PEM nor a JWKS")?;
    Ok(entries
        .iter()
        .filter_map(|entry| from_jwk(entry, algorithm))
        .collect())
}

fn load(source: &Source, algorithm: Algorithm) -> Result<Vec<Key>, String> {
    let keys = source.read().and_then(|text| parse(&text, algorithm));
    keys.map_err(|why| format!("expected public keys for {algorithm:?} in {source}, but: {why}"))
}

pub struct Keyring {
    sources: Vec<Source>,
    algorithm: Algorithm,
    current: Mutex<Arc<KeySet>>,
    /// When the last reading began. Holding it is the right to read.
    read_at: tokio::sync::Mutex<Option<Instant>>,
}

impl Keyring {
    fn new(sources: Vec<Source>, algorithm: Algorithm, keys: Vec<Vec<Key>>) -> Self {
        let current = Mutex::new(Arc::new(KeySet {
            keys,
            ..KeySet::default()
        }));
        Self {
            sources,
            algorithm,
            current,
            read_at: Default::default(),
        }
    }

    pub fn of_secret(key: DecodingKey, algorithm: Algorithm) -> Self {
        Self::new(Vec::new(), algorithm, vec![vec![Key { id: None, key }]])
    }

    /// Files must have keys now. A URL may be away, as any server may.
    pub fn of_sources(sources: Vec<Source>, algorithm: Algorithm) -> Result<Self, String> {
        let first = |source: &Source| {
            match source {
            Source::Web(_) => Ok(Vec::new()),
            Source::File(_) => Some(load(source, algorithm)?)
                .filter(|keys| !keys.is_empty())
                .ok_or_else(|| format!("expected a key for {algorithm:?} in {source}, but it has none; check `jwt_algorithm`")),
        }
        };
        let keys = sources.iter().map(first).collect::<Result<_, String>>()?;
        Ok(Self::new(sources, algorithm, keys))
    }

    fn slot(&self) -> MutexGuard<'_, Arc<KeySet>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn current(&self) -> Arc<KeySet> {
        self.slot().clone()
    }

    /// The keys as read after this call began. Callers who wait at the same time share one reading.
    pub async fn reread(&self) -> Arc<KeySet> {
        let asked = Instant::now();
        let mut read_at = self.read_at.lock().await;
        if self.sources.is_empty() || read_at.is_some_and(|at| at > asked) {
            return self.current();
        }
        sleep_until(read_at.map_or(asked, |at| at + PAUSE)).await;
        *read_at = Some(Instant::now());
        let mut set = KeySet {
            keys: self.current().keys.clone(),
            ..KeySet::default()
        };
        for (source, keys) in self.sources.iter().zip(&mut set.keys) {
            let (own, algorithm) = (source.clone(), self.algorithm);
            let loaded = tokio::task::spawn_blocking(move || load(&own, algorithm)).await;
            match loaded.unwrap_or_else(|error| Err(error.to_string())) {
                Ok(loaded) => {
                    if loaded.is_empty() {
                        tracing::warn!(
                            "{source} has no key for {algorithm:?}; check `jwt_algorithm`"
                        );
                    }
                    *keys = loaded;
                }
                Err(why) => {
                    tracing::warn!("{why}; its earlier keys stay in use");
                    set.is_stale = true;
                }
            }
        }
        *self.slot() = Arc::new(set);
        self.current()
    }
}
