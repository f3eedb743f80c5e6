//! The one reader of input files: any common encoding and line ending, JSON or YAML.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_json::Value;

use super::exit::{Exit, Outcome};
use super::output;

const FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Clone, Copy)]
pub struct Reader {
    /// For files that are not Unicode. Without it, the reader guesses and says so.
    pub encoding: Option<&'static Encoding>,
}

/// Why a text is not JSON or YAML.
#[derive(Debug)]
pub struct Broken {
    pub line: Option<usize>,
    pub message: String,
}

impl Broken {
    pub fn in_file(self, path: &Path) -> Exit {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        Exit::usage(format!("{}{line}: {}", path.display(), self.message))
    }
}

impl Reader {
    /// A file's text, with `\n` line endings. `-` is the standard input.
    pub fn text(self, path: &Path) -> Outcome<String> {
        let unreadable = |why: String| Exit::usage(format!("{}: {why}", path.display()));
        let bytes = bytes(path)
            .map_err(|error| unreadable(format!("expected a readable file, but: {error}")))?;
        let (text, guess) = decode(&bytes, self.encoding).map_err(unreadable)?;
        if let Some(guess) = guess {
            output::note(format!(
                "warning: {} is not Unicode and was read as {}; if that is wrong, give --encoding",
                path.display(),
                guess.name()
            ));
        }
        Ok(text)
    }

    /// A JSON or YAML file's content.
    pub fn document(self, path: &Path) -> Outcome<Value> {
        parse(&self.text(path)?, Some(path)).map_err(|broken| broken.in_file(path))
    }

    /// An argument that is JSON or YAML itself, or `@FILE`.
    pub fn argument(self, text: &str) -> Outcome<Value> {
        match text.strip_prefix('@') {
            Some(path) => self.document(Path::new(path)),
            None => parse(text, None).map_err(|broken| Exit::usage(broken.message)),
        }
    }
}

fn bytes(path: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut bytes = Vec::new();
    if source.take(FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > FILE_BYTES {
        return Err(io::Error::other("it has more than 64 MiB"));
    }
    Ok(bytes)
}

/// The text, and its encoding if that had to be guessed.
fn decode(
    bytes: &[u8],
    legacy: Option<&'static Encoding>,
) -> Result<(String, Option<&'static Encoding>), String> {
    let mut guess = None;
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        // These formats begin with an ASCII character, so UTF-16 shows even without a mark.
        (_, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (_, [0, 1..=255, ..]) => (UTF_16BE, 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => match legacy {
            Some(named) => (named, 0),
            // A guess would garble all of a UTF-8 file for the sake of one damaged byte.
            None if mostly_utf8(bytes) => (UTF_8, 0),
            None => {
                let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
                detector.feed(bytes, true);
                (*guess.insert(detector.guess(None, Utf8Detection::Deny)), 0)
            }
        },
    };
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if let Some(at) = text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        return Err(format!(
            "expected {} text, but line {} has bytes that are not; save the file as UTF-8, or give --encoding",
            encoding.name(),
            text[..at].matches('\n').count() + 1
        ));
    }
    // Some editors double the mark, and DOS ends a file with Ctrl-Z.
    Ok((
        text.trim_start_matches('\u{FEFF}')
            .trim_end_matches('\x1a')
            .to_owned(),
        guess,
    ))
}

fn mostly_utf8(bytes: &[u8]) -> bool {
    let sound: usize = bytes
        .utf8_chunks()
        .map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count())
        .sum();
    sound
        >= bytes
            .utf8_chunks()
            .filter(|chunk| !chunk.invalid().is_empty())
            .count()
}

/// Reads JSON, or else YAML unless the file's name says JSON.
pub fn parse(text: &str, path: Option<&Path>) -> Result<Value, Broken> {
    if text.trim().is_empty() {
        return Err(Broken {
            line: None,
            message: "expected JSON or YAML, but it is empty".to_owned(),
        });
    }
    let only_json = path
        .and_then(Path::extension)
        .is_some_and(|ending| ending.eq_ignore_ascii_case("json"));
    match serde_json::from_str(text) {
        Ok(value) => return Ok(value),
        Err(error) if only_json => {
            return Err(Broken {
                line: Some(error.line()),
                message: format!("expected JSON, but: {error}"),
            });
        }
        Err(_) => {}
    }
    // `no` stays the text that it looks like, and `007` keeps its zeros.
    let options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        with_snippet: false,
        budget: serde_saphyr::budget! { max_depth: 128, max_nodes: 1_000_000, max_events: 4_000_000 },
    };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| Broken {
        line: error
            .location()
            .and_then(|place| place.line().try_into().ok()),
        message: format!(
            "expected JSON or YAML, but: {}",
            error.render_with_formatter(&serde_saphyr::UserMessageFormatter)
        ),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const TEXT: &str = "title: Prüfung für Käufer\nnote: Größe ändern\n";

    #[test]
    fn every_usual_way_to_save_a_file_gives_the_same_text() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        let marked = format!("\u{FEFF}{TEXT}");
        let files = [
            marked.clone().into_bytes(),
            TEXT.replace('\n', "\r\n").into_bytes(),
            TEXT.replace('\n', "\r").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(TEXT, u16::to_le_bytes),
            utf16(TEXT, u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(decode(&file, None), Ok((TEXT.to_owned(), None)), "{file:?}");
        }
    }

    #[test]
    fn a_code_page_is_guessed_aloud_or_taken_as_told() {
        let file = encoding_rs::WINDOWS_1252.encode(TEXT).0;
        assert_eq!(
            decode(&file, None),
            Ok((TEXT.to_owned(), Some(encoding_rs::WINDOWS_1252)))
        );
        assert_eq!(
            decode(b"a: \xe4", Some(encoding_rs::WINDOWS_1251)),
            Ok(("a: д".to_owned(), None))
        );
    }

    #[test]
    fn a_damaged_file_is_refused_with_the_line() {
        let error = decode(&[TEXT.as_bytes(), b"x: \xff"].concat(), None).unwrap_err();
        assert!(error.contains("line 3"), "{error}");
    }

    #[test]
    fn yaml_turns_no_text_into_something_else() {
        let value = parse(
            "{ country: no, zip: 01234, day: 2030-01-01, on: true, n: 9223372036854775807 }",
            None,
        );
        let expected = json!({ "country": "no", "zip": "01234", "day": "2030-01-01", "on": true, "n": i64::MAX });
        assert_eq!(value.unwrap(), expected);
        assert_eq!(parse("a: 1\na: 2\n", None).unwrap_err().line, Some(2));
    }
}
