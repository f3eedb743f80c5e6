//! Reading what a form has sent, within limits. Files go straight on to the engine as blobs.

use axum::extract::multipart::{Field, MultipartError};
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::page;
use super::trouble::{Answer, Trouble};
use super::visit::{self, Browser, Visit};
use crate::client::FileValue;

/// All of a form but its files. One NATS message would not hold more.
const TEXT_BYTES: usize = 2 * 1024 * 1024;
const FILES: usize = 100;

/// Names and values in their order. A name may repeat.
#[derive(Clone, Debug, Default)]
pub struct Fields(pub Vec<(String, String)>);

impl Fields {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(url::form_urlencoded::parse(encoded).into_owned().collect())
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.0.iter().filter(move |(each, _)| each == name);
        named.map(|(_, value)| value.as_str())
    }

    /// Empty if there is none.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// Trimmed. None if that leaves nothing.
    pub fn given(&self, name: &str) -> Option<&str> {
        Some(self.get(name).trim()).filter(|text| !text.is_empty())
    }

    fn check(&self, browser: &Browser) -> Answer<()> {
        if self.get("csrf") == browser.csrf {
            return Ok(());
        }
        let message = "This form is out of date, or cookies are switched off. Copy what you have typed, and load the page again.";
        Err(Trouble::new(StatusCode::FORBIDDEN, message))
    }

    /// A form without files, of someone who need not be signed in.
    pub async fn plain(browser: &Browser, request: Request) -> Answer<Self> {
        let fields = Self::parse(&body(request).await?);
        fields.check(browser).map(|()| fields)
    }

    /// One of the gateway's own forms. A file becomes a field that holds its value as JSON.
    pub async fn read(visit: &Visit, request: Request) -> Answer<Self> {
        if !is_multipart(&request) {
            return Self::plain(visit, request).await;
        }
        let (mut fields, files) = parts(visit, request, |fields| fields.check(visit)).await?;
        let files = files
            .into_iter()
            .map(|(name, file)| (name, json!(file).to_string()));
        fields.0.extend(files);
        Ok(fields)
    }
}

pub fn is_multipart(request: &Request) -> bool {
    visit::text(request.headers(), "content-type")
        .is_some_and(|kind| kind.starts_with("multipart/form-data"))
}

fn too_much_text() -> Trouble {
    let message = "The form has more than 2 MiB of text. Shorten it, or attach it as a file.";
    Trouble::new(StatusCode::PAYLOAD_TOO_LARGE, message)
}

pub fn too_large(limit: u64) -> String {
    format!(
        "Files may have at most {} together. Choose a smaller one.",
        page::size(limit)
    )
}

pub async fn body(request: Request) -> Answer<bytes::Bytes> {
    let bytes = axum::body::to_bytes(request.into_body(), TEXT_BYTES).await;
    bytes.map_err(|_| too_much_text())
}

fn broken(error: MultipartError) -> Trouble {
    Trouble::bad(format!("expected a whole form, but: {}", error.body_text()))
}

/// A multipart form. `check` sees the fields before any file is stored, and at the end.
pub async fn parts(
    visit: &Visit,
    request: Request,
    check: impl Fn(&Fields) -> Answer<()>,
) -> Answer<(Fields, Vec<(String, FileValue)>)> {
    let limit = visit.gateway.settings.upload_bytes;
    // The parser keeps a part's headers in memory, however long they are.
    let mut left = limit.saturating_add(2 * TEXT_BYTES as u64);
    let request = request.map(|body| {
        let chunks = body.into_data_stream().then(move |chunk| {
            let size = chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
            let fits = size <= left;
            left = left.saturating_sub(size);
            async move {
                // It also reads on for as long as chunks are ready.
                tokio::task::yield_now().await;
                if fits {
                    chunk
                } else {
                    Err(axum::Error::new(too_large(limit)))
                }
            }
        });
        // And it takes a form for broken if its start and its end come in one go.
        let pause = stream::once(tokio::task::yield_now()).filter_map(async |()| None);
        axum::body::Body::from_stream(chunks.chain(pause))
    });
    let parts = Multipart::from_request(request, &()).await;
    let mut parts = parts.map_err(|error| Trouble::bad(error.body_text()))?;
    let (mut fields, mut files) = (Fields::default(), Vec::new());
    let (mut text_size, mut room) = (0, limit);
    while let Some(mut part) = parts.next_field().await.map_err(broken)? {
        let name = part.name().unwrap_or_default().to_owned();
        match part.file_name() {
            // A file input on which nothing was chosen.
            Some("") => {}
            Some(_) if files.len() == FILES => {
                let message = format!("At most {FILES} files can be sent at once.");
                return Err(Trouble::new(StatusCode::PAYLOAD_TOO_LARGE, message));
            }
            Some(_) => {
                check(&fields)?;
                let file = store(visit, part, room).await?;
                room -= file.size;
                files.push((name, file));
            }
            None => {
                let mut value = Vec::new();
                text_size += name.len() + 2;
                while text_size <= TEXT_BYTES
                    && let Some(chunk) = part.chunk().await.map_err(broken)?
                {
                    text_size += chunk.len();
                    value.extend_from_slice(&chunk);
                }
                if text_size > TEXT_BYTES {
                    return Err(too_much_text());
                }
                fields
                    .0
                    .push((name, String::from_utf8_lossy(&value).into_owned()));
            }
        }
    }
    check(&fields).map(|()| (fields, files))
}

async fn store(visit: &Visit, mut part: Field<'_>, mut room: u64) -> Answer<FileValue> {
    // Browsers write a quotation mark in a file's name so.
    let name = part.file_name().unwrap_or_default().replace("%22", "\"");
    let media_type = part
        .content_type()
        .unwrap_or("application/octet-stream")
        .to_owned();
    let (mut into, content) = tokio::io::duplex(64 * 1024);
    let pour = async move {
        while let Some(chunk) = part.chunk().await.map_err(broken)? {
            room = room.checked_sub(chunk.len() as u64).ok_or_else(|| {
                let limit = visit.gateway.settings.upload_bytes;
                Trouble::new(StatusCode::PAYLOAD_TOO_LARGE, too_large(limit))
            })?;
            into.write_all(&chunk)
                .await
                .map_err(crate::client::Error::from)?;
        }
        Ok::<_, Trouble>(())
    };
    let upload = async { Ok(visit.client.upload(&name, &media_type, content).await?) };
    Ok(tokio::try_join!(biased; pour, upload)?.1)
}
