//! Everything the commands print. Users' text never reaches a terminal as control codes.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use comfy_table::{ContentArrangement, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::Value;

use super::exit::{Exit, Outcome};
use super::settings::Common;
use crate::model::Time;

/// Writes to the standard output. A reader that has seen enough, such as `head`, is no failure.
pub fn write(text: &str) -> Outcome {
    is_heard(text).map(drop)
}

/// The same, and says whether the reader is still there.
pub fn is_heard(text: &str) -> Outcome<bool> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Exit::failed(format!(
            "expected to write the output, but: {error}"
        ))),
        written => Ok(written.is_ok()),
    }
}

pub fn say(text: impl Display) -> Outcome {
    write(&lines(&text.to_string()))
}

/// Writes to the standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr().lock(), "{}", lines(&text.to_string()));
}

pub fn json(value: &impl Serialize) -> Outcome {
    // JSON's own escapes leave the meaning as it is.
    let text = serde_json::to_string_pretty(value).map_err(Exit::failed)?;
    write(&lines(&text))
}

/// Prints `result` with `--json`, else `text`.
pub fn tell(common: &Common, result: &impl Serialize, text: impl Display) -> Outcome {
    if common.json { json(result) } else { say(text) }
}

/// Prints `items` with `--json`, else a row for each, or `nothing` as a note.
pub fn list<T: Serialize, const N: usize>(
    common: &Common,
    nothing: &str,
    header: [&str; N],
    items: Vec<T>,
    row: impl FnMut(T) -> [String; N],
) -> Outcome {
    if common.json {
        json(&items)
    } else if items.is_empty() {
        note(nothing);
        Ok(())
    } else {
        table(&header, items.into_iter().map(row))
    }
}

/// Prints rows in columns, under `header` unless that is empty.
pub fn table<const N: usize>(
    header: &[&str],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Outcome {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_content_arrangement(ContentArrangement::Dynamic);
    // A container's terminal may say that it has no width.
    if table.width() == Some(0) {
        table.set_content_arrangement(ContentArrangement::Disabled);
    }
    if !header.is_empty() {
        table.set_header(header);
    }
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| line(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    write(&table.trim_fmt())
}

/// A progress bar on a terminal, which goes when it is dropped.
pub fn bar(what: &str, length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:40} {bar:30} {percent}%");
    ProgressBar::new(length as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(what.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// A value for a cell: a string without its quotes, and nothing long.
pub fn value(value: &Value) -> String {
    let text = value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned);
    match text.char_indices().nth(200) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text,
    }
}

pub fn time(time: Time) -> String {
    time.0.strftime("%Y-%m-%d %H:%M:%S%.3fZ").to_string()
}

pub fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn lines(text: &str) -> String {
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// Escapes control characters, and those that reorder the text around them.
pub fn line(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' => safe.push_str("\\n"),
            c if c.is_control()
                || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}') =>
            {
                safe.push_str(&format!("\\u{:04x}", u32::from(c)));
            }
            c => safe.push(c),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_codes_become_visible_and_json_keeps_its_meaning() {
        assert_eq!(
            line("a\x1b[2J\nZürich\u{202E}"),
            r"a\u001b[2J\nZürich\u202e"
        );
        let text = "\u{9b}\u{7f}\u{202E}\n";
        let printed = lines(&serde_json::to_string_pretty(&[text]).unwrap());
        assert!(printed.is_ascii());
        assert_eq!(
            serde_json::from_str::<[String; 1]>(&printed).unwrap(),
            [text]
        );
    }
}
