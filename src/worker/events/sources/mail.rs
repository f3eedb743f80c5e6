//! What a mail becomes as an event.

use mail_parser::{Addr, Address, MessageParser, MimeHeaders};
use serde_json::{Value, json};

use crate::model::Time;

/// The most of a mail's text that the payload has itself.
const TEXT_BYTES: usize = 32 * 1024;
const ATTACHMENTS: usize = 200;

pub struct Attachment {
    pub name: String,
    pub media_type: String,
    pub content: Vec<u8>,
}

fn addresses<'a>(header: Option<&'a Address<'a>>) -> Vec<&'a str> {
    header
        .into_iter()
        .flat_map(Address::iter)
        .filter_map(Addr::address)
        .take(200)
        .collect()
}

fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(1_000)]
}

/// The payload without its attachments, and those. Whatever is cut, the whole mail is attached.
pub fn read(raw: &[u8]) -> Option<(Value, Vec<Attachment>)> {
    let mail = MessageParser::default().parse(raw)?;
    let sender = mail.from().and_then(Address::first);
    let parts = (0..mail.text_body_count()).filter_map(|part| mail.body_text(part));
    let text = parts.collect::<Vec<_>>().join("\n").replace("\r\n", "\n");
    let attachment = |(number, part): (usize, &mail_parser::MessagePart<'_>)| {
        let kind = part.content_type();
        let media_type =
            kind.and_then(|kind| Some(format!("{}/{}", kind.ctype(), kind.subtype()?)));
        Attachment {
            name: part
                .attachment_name()
                .map_or(format!("attachment-{}", number + 1), |name| {
                    short(name).to_owned()
                }),
            media_type: short(media_type.as_deref().unwrap_or("application/octet-stream"))
                .to_owned(),
            content: part.contents().to_vec(),
        }
    };
    let mut attachments: Vec<_> = mail
        .attachments()
        .enumerate()
        .take(ATTACHMENTS)
        .map(attachment)
        .collect();
    if text.len() > TEXT_BYTES || mail.attachment_count() > ATTACHMENTS {
        attachments.push(Attachment {
            name: "whole.eml".to_owned(),
            media_type: "message/rfc822".to_owned(),
            content: raw.to_vec(),
        });
    }
    let payload = json!({
        "from": sender.and_then(Addr::address).map_or("", short),
        "from_name": sender.and_then(Addr::name).map_or("", short),
        "to": addresses(mail.to()),
        "cc": addresses(mail.cc()),
        "subject": mail.subject().map_or("", short),
        "text": text[..text.floor_char_boundary(TEXT_BYTES)],
        "date": mail.date().and_then(|date| date.to_rfc3339().parse::<Time>().ok()),
        "message_id": mail.message_id().map(short),
    });
    Some((payload, attachments))
}

#[cfg(test)]
mod tests {
    use base64::Engine;

    use super::*;

    #[test]
    fn common_charsets_read_correctly() {
        let samples = [
            ("iso-8859-1", "Größe"),
            ("windows-1252", "5 € – ok"),
            ("iso-8859-2", "Żółć"),
            ("koi8-r", "Заказ"),
            ("windows-1251", "Заказ"),
            ("shift_jis", "注文"),
            ("iso-2022-jp", "注文"),
            ("gb2312", "订单"),
            ("big5", "訂單"),
            ("euc-kr", "주문"),
            ("utf-8", "📦"),
        ];
        for (charset, text) in samples {
            let bytes = encoding_rs::Encoding::for_label(charset.as_bytes())
                .unwrap()
                .encode(text)
                .0;
            let word = format!(
                "=?{charset}?B?{}?=",
                base64::engine::general_purpose::STANDARD.encode(&bytes)
            );
            let head = format!(
                "From: {word} <a@example.org>\r\nSubject: {word}\r\nContent-Type: text/plain; charset={charset}\r\n\r\n"
            );
            let (mail, _) = read(&[head.as_bytes(), &bytes].concat()).unwrap();
            assert_eq!(
                [&mail["from_name"], &mail["subject"], &mail["text"]],
                [text; 3],
                "{charset}"
            );
        }
    }

    #[test]
    fn a_long_text_is_cut_and_the_whole_mail_attached() {
        let raw = format!(
            "Subject: s\r\nContent-Type: text/html; charset=utf-8\r\n\r\n<p>{}</p>",
            "é".repeat(TEXT_BYTES)
        );
        let (mail, attachments) = read(raw.as_bytes()).unwrap();
        assert_eq!(mail["text"], "é".repeat(TEXT_BYTES / 2));
        assert_eq!(attachments[0].content, raw.as_bytes());
    }
}
