//! Sealed links. A custom activity's pages are sandboxed and so get no cookies: their link has to
//! carry the agent's credential, and in a form that those pages cannot read.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use sha2::{Digest, Sha256};

use super::{Settings, SignIn};

pub struct Seal(LessSafeKey);

fn random<const N: usize>() -> Option<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).ok()?;
    Some(bytes)
}

impl Seal {
    pub fn new(settings: &Settings) -> std::io::Result<Self> {
        let key: Option<[u8; 32]> = match (&settings.secret, &settings.sign_in) {
            (Some(secret), _) => Some(Sha256::digest(secret).into()),
            // A name is no secret, and so every copy can open every link.
            (None, SignIn::Trust { .. }) => Some([0; 32]),
            (None, SignIn::Jwt { .. }) => random(),
        };
        let key = key.and_then(|key| UnboundKey::new(&CHACHA20_POLY1305, &key).ok());
        let key =
            key.ok_or_else(|| std::io::Error::other("expected random bytes from the system"))?;
        Ok(Self(LessSafeKey::new(key)))
    }

    pub fn close(&self, mut content: Vec<u8>) -> Option<String> {
        let nonce = random::<NONCE_LEN>()?;
        let once = Nonce::assume_unique_for_key(nonce);
        self.0
            .seal_in_place_append_tag(once, Aad::empty(), &mut content)
            .ok()?;
        Some(URL_SAFE_NO_PAD.encode([&nonce[..], &content].concat()))
    }

    pub fn open(&self, link: &str) -> Option<Vec<u8>> {
        let mut bytes = URL_SAFE_NO_PAD.decode(link).ok()?;
        let (nonce, sealed) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
        Some(
            self.0
                .open_in_place(nonce, Aad::empty(), sealed)
                .ok()?
                .to_vec(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_opens_only_whole_and_with_the_same_secret() {
        let seal = |secret: Option<&str>| {
            let (sign_in, secret) = (SignIn::Jwt { header: None }, secret.map(str::to_owned));
            Seal::new(&Settings {
                sign_in,
                upload_bytes: 0,
                secret,
            })
            .unwrap()
        };
        let link = seal(Some("one")).close(b"token".to_vec()).unwrap();
        assert_eq!(seal(Some("one")).open(&link).unwrap(), b"token");
        assert_eq!(seal(Some("one")).open(&link[4..]), None);
        assert_eq!(seal(Some("two")).open(&link), None);
        assert_eq!(
            seal(None).open(&seal(None).close(Vec::new()).unwrap()),
            None
        );
    }
}
