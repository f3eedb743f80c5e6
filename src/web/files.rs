//! Uploads as they are chosen, and downloads.

use axum::body::Body;
use axum::extract::Request;
use axum::http::header;
use axum::response::{Html, IntoResponse};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::{StreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use uuid::Uuid;

use super::form::kept_file;
use super::posted::Fields;
use super::trouble::Answer;
use super::visit::{Path, Visit};
use crate::client::{Client, Error};
use crate::protocol::ReadBlob;

/// Stores the files of a request, and returns what stands for them in the form.
pub async fn upload(visit: Visit, request: Request) -> Answer<Html<String>> {
    let fields = Fields::read(&visit, request).await?;
    let kept = fields
        .0
        .iter()
        .map(|(name, value)| kept_file(name, value).into_string());
    Ok(Html(kept.collect()))
}

/// A chunk, the blob's size, and where the next chunk begins.
async fn chunk(
    client: &Client,
    blob: Uuid,
    offset: u64,
) -> Result<(Vec<u8>, u64, Option<u64>), Error> {
    let chunk = client
        .request(&ReadBlob {
            blob,
            offset: Some(offset),
            length: None,
        })
        .await?;
    let bytes = STANDARD.decode(chunk.data).map_err(std::io::Error::other)?;
    Ok((bytes, chunk.size, chunk.next))
}

/// A blob's size and content. It fails at once if the agent may not read it.
pub async fn content(visit: &Visit, blob: Uuid) -> Answer<(u64, Body)> {
    let (first, size, next) = chunk(&visit.client, blob, 0).await?;
    let rest = stream::try_unfold(
        (visit.client.clone(), next),
        move |(client, next)| async move {
            let Some(offset) = next else {
                return Ok::<_, Error>(None);
            };
            let (bytes, _, next) = chunk(&client, blob, offset).await?;
            Ok(Some((bytes, (client, next))))
        },
    );
    Ok((
        size,
        Body::from_stream(stream::iter([Ok(first)]).chain(rest)),
    ))
}

/// The name stays a name: no folder, no further header, and no turn of direction that hides its end.
pub fn attachment(name: &str) -> String {
    let is_harmful = |c: char| {
        c.is_control()
            || matches!(c, '/' | '\\' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let name: String = name.replace(is_harmful, "_").chars().take(255).collect();
    let name = if name.trim_matches(['.', ' ']).is_empty() {
        "file"
    } else {
        &name
    };
    format!(
        "attachment; filename*=UTF-8''{}",
        utf8_percent_encode(name, NON_ALPHANUMERIC)
    )
}

/// Whatever type the file claims, the browser saves it and does not run it.
pub async fn download(visit: Visit, Path(blob): Path<Uuid>) -> Answer {
    let (size, body) = content(&visit, blob).await?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (
            header::CONTENT_DISPOSITION,
            attachment(visit.query.get("name")),
        ),
        (header::CONTENT_LENGTH, size.to_string()),
    ];
    Ok((headers, body).into_response())
}

#[cfg(test)]
mod tests {
    use super::attachment;

    #[test]
    fn a_download_name_is_only_a_name() {
        for (name, written) in [
            ("../ä\"\r\nA: b", "%2E%2E%5F%C3%A4%22%5F%5FA%3A%20b"),
            ("a\u{202e}fdp.exe", "a%5Ffdp%2Eexe"),
            ("..", "file"),
        ] {
            assert_eq!(
                attachment(name),
                format!("attachment; filename*=UTF-8''{written}")
            );
        }
    }
}
