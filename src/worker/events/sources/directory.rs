//! A directory. A file is moved aside only after its event is committed. If the worker dies in
//! between, the file's identity keeps it from counting twice.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ffi::OsString;
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::fs;
use tokio::io::AsyncReadExt;

use super::{Arrival, Failure, Reader};
use crate::model::{Refusal, Time, limits};

const SCAN: Duration = Duration::from_millis(500);
/// How long a file must have stayed the same.
const QUIET: Duration = Duration::from_secs(2);
/// What programs call a file that they have not finished.
const UNFINISHED: [&str; 5] = [".tmp", ".part", ".partial", ".filepart", ".crdownload"];

/// Changes with any write, and differs for a new file of the same name and content.
fn stamp(file: &Metadata) -> String {
    format!(
        "{} {}.{} {}.{}",
        file.len(),
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec()
    )
}

/// Links are not followed: whoever can write here must not be able to read the worker's files.
async fn files(folder: &Path) -> io::Result<Vec<(OsString, Metadata)>> {
    let (mut entries, mut found) = (fs::read_dir(folder).await?, Vec::new());
    while let Some(entry) = entries.next_entry().await? {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let is_hidden =
            name.starts_with(['.', '~']) || UNFINISHED.iter().any(|ending| name.ends_with(ending));
        if let Some(file) = entry
            .metadata()
            .await
            .ok()
            .filter(|file| file.is_file() && !is_hidden)
        {
            found.push((entry.file_name(), file));
        }
    }
    found.sort_by(|a, b| {
        (a.1.mtime(), a.1.mtime_nsec(), &a.0).cmp(&(b.1.mtime(), b.1.mtime_nsec(), &b.0))
    });
    Ok(found)
}

/// Never replaces a file that is there.
async fn move_aside(path: &Path, into: &Path) -> io::Result<()> {
    let name = path.file_name().unwrap_or_default();
    let mut folder = into.to_owned();
    if fs::try_exists(into.join(name)).await? {
        folder.push(uuid::Uuid::now_v7().to_string());
    }
    fs::create_dir_all(&folder).await?;
    fs::rename(path, folder.join(name)).await
}

async fn take(
    reader: &Reader,
    folder: &Path,
    name: &OsString,
    seen: &Metadata,
) -> Result<(), Failure> {
    let (path, name) = (folder.join(name), name.to_string_lossy());
    let is_same = |now: &Metadata| now.ino() == seen.ino() && stamp(now) == stamp(seen);
    let file = fs::File::open(&path).await?;
    if !is_same(&file.metadata().await?) {
        return Ok(());
    }
    let modified = Time::from_micros(
        seen.mtime()
            .saturating_mul(1_000_000)
            .saturating_add(seen.mtime_nsec() / 1_000),
    );
    let mut payload = json!({ "name": name, "size": seen.len(), "modified_at": modified });
    if seen.len() > limits::BLOB_BYTES {
        let content = Err(Refusal::too_large(
            "bytes in a file",
            limits::BLOB_BYTES,
            seen.len(),
        ));
        move_aside(&path, &folder.join("failed")).await?;
        return Ok(reader
            .submit(vec![Arrival {
                content,
                ..reader.arrival(payload, &[])
            }])
            .await?);
    }
    let media_type = mime_guess::from_path(&path).first_or_octet_stream();
    payload["file"] = json!(
        reader
            .upload(&name, media_type.as_ref(), file.take(seen.len()))
            .await?
    );
    if is_same(&fs::symlink_metadata(&path).await?) {
        reader
            .submit(vec![
                reader.arrival(payload, &["file", &name, &stamp(seen)]),
            ])
            .await?;
        // Another file may have taken the name meanwhile.
        if is_same(&fs::symlink_metadata(&path).await?) {
            move_aside(&path, &folder.join("done")).await?;
        }
    }
    Ok(())
}

pub(super) async fn read(reader: &Reader, folder: &Path) -> Result<Infallible, Failure> {
    // Each file's stamp, and when to take it if it stays so.
    let mut known = HashMap::<OsString, (String, Instant)>::new();
    let (mut troubles, mut reported) = (HashMap::new(), None);
    loop {
        let found = files(folder)
            .await
            .map_err(|error| format!("expected to read {}, but: {error}", folder.display()))?;
        let mut earlier = std::mem::take(&mut known);
        for (name, file) in found {
            let unchanged = earlier
                .remove(&name)
                .filter(|(earlier, _)| *earlier == stamp(&file));
            let mut due = unchanged.map_or(Instant::now() + QUIET, |(_, due)| due);
            if due <= Instant::now() {
                match take(reader, folder, &name, &file)
                    .await
                    .map_err(|failure| failure.downcast::<io::Error>())
                {
                    Ok(()) => drop(troubles.remove(&name)),
                    Err(Ok(error)) if error.kind() == ErrorKind::NotFound => {}
                    // One file that cannot be read or moved must not hold up the others.
                    Err(Ok(error)) => {
                        let trouble = format!("expected to take the file {name:?}, but: {error}");
                        tracing::warn!("in {}: {trouble}", folder.display());
                        troubles.insert(name.clone(), trouble);
                        due = Instant::now() + Duration::from_secs(60);
                    }
                    Err(Err(failure)) => return Err(failure),
                }
            }
            known.insert(name, (stamp(&file), due));
        }
        troubles.retain(|name, _| known.contains_key(name));
        let trouble = troubles.values().min().cloned();
        if reported.as_ref() != Some(&trouble) {
            reader.report(reported.insert(trouble).as_deref()).await?;
        }
        tokio::time::sleep(SCAN).await;
    }
}
