//! An event log as CSV: one row for each history entry.

use std::io;

use super::{Log, timestamp};
use crate::cli::output::optional;
use crate::client::{HistoryEntry, InstanceSummary};

/// Without the mark, Excel reads UTF-8 as a code page.
const MARK: &str = "\u{FEFF}";
const HEADER: &str = "instance,template,key,seq,timestamp,type,node,iteration,agent,details\r\n";

pub struct Csv {
    pub raw: bool,
}

/// Whether a spreadsheet might take the text for a formula, a number, a date or a truth value.
fn is_convertible(text: &str) -> bool {
    const MONTHS: &str = "january february march april may june july august september october november december am pm";
    let is_date_word = |word: &str| {
        let is_short_for =
            |month: &str| word.len() >= month.len().min(3) && month.starts_with(word);
        matches!(word, "" | "e" | "t" | "z") || MONTHS.split(' ').any(is_short_for)
    };
    let lower = text.trim().to_lowercase();
    text.starts_with(char::is_control)
        // A text that begins with `'` gets one too, so that taking one off always undoes this.
        || lower.starts_with(['=', '+', '-', '@', '\'', '#', '＝', '＋', '－', '＠'])
        || matches!(&*lower, "true" | "false")
        || (lower.contains(|c: char| c.is_ascii_digit())
            && lower.split(|c: char| !c.is_alphabetic()).all(is_date_word))
}

/// A text as a spreadsheet leaves it alone.
pub fn as_cell(text: &str) -> String {
    let mark = if is_convertible(text) { "'" } else { "" };
    format!("{mark}{text}")
}

impl Csv {
    fn text(&self, text: Option<&str>) -> String {
        let text = text.unwrap_or_default();
        if self.raw {
            text.to_owned()
        } else {
            as_cell(text)
        }
    }
}

impl Log for Csv {
    fn head(&self) -> io::Result<Vec<u8>> {
        Ok([if self.raw { "" } else { MARK }, HEADER].concat().into())
    }

    fn case(&self, instance: &InstanceSummary, history: &[HistoryEntry]) -> io::Result<Vec<u8>> {
        // Quoted, a text stays one cell where the spreadsheet splits at `;` or tabs too.
        let mut rows = csv::WriterBuilder::new()
            .terminator(csv::Terminator::CRLF)
            .quote_style(csv::QuoteStyle::NonNumeric)
            .from_writer(Vec::new());
        for entry in history {
            rows.write_record([
                instance.instance.to_string(),
                self.text(Some(&instance.template)),
                self.text(instance.key.as_deref()),
                entry.seq.to_string(),
                timestamp(entry),
                entry.kind.clone(),
                self.text(entry.node.as_deref()),
                optional(entry.iteration),
                self.text(entry.agent.as_deref()),
                optional(entry.details.as_ref()),
            ])?;
        }
        rows.into_inner().map_err(|error| error.into_error())
    }

    fn tail(&self) -> &'static [u8] {
        b""
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_spreadsheet_would_run_or_convert_is_marked() {
        let risky =
            "=1+1| =A1|+49 30|-x|@sum|\tx|'x|00123|1E5|2027-03-01|1/2|12:30 PM|SEPT2|TRUE|50%|#N/A";
        for text in risky.split('|') {
            assert_eq!(Csv { raw: false }.text(Some(text)), format!("'{text}"));
            assert_eq!(Csv { raw: true }.text(Some(text)), text);
        }
        for text in ["", "A-1", "order@1", "clerk-1", "Zürich", "may", "a=b"] {
            assert_eq!(Csv { raw: false }.text(Some(text)), text);
        }
    }
}
