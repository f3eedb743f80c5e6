//! The examples in the template reference are what it says they are.

use std::collections::BTreeSet;

use crate::check::check;
use crate::model::{Links, Template, parse};

const PAGE: &str = include_str!("../../../docs/templates.md");

/// An example that begins with `# finding: code` has exactly that finding. The others have none.
#[test]
fn every_example_has_the_findings_that_it_names() {
    let mut links = Links::default();
    let examples: Vec<_> = PAGE.split("```yaml\n").skip(1).collect();
    assert!(examples.len() >= 10);
    for example in examples {
        let (text, after) = example.split_once("```").unwrap();
        let value = serde_saphyr::from_str(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        let template: Template =
            parse::from_value(&value).unwrap_or_else(|error| panic!("{error:?}\n{text}"));
        template.within_limits().unwrap();
        let report = check(&template, &links);
        let named: Vec<_> = text
            .lines()
            .filter_map(|line| line.strip_prefix("# finding: "))
            .collect();
        let found: Vec<_> = report
            .findings
            .iter()
            .map(|finding| &finding.code)
            .collect();
        assert_eq!(found, named, "{text}\n{report:#?}");
        if let Some(quoted) = after.strip_prefix("\n\n> ") {
            assert_eq!(quoted.lines().next(), Some(&*report.findings[0].message));
        }
        links
            .templates
            .insert(template.name.parse().unwrap(), template.into());
    }
}

#[test]
fn every_code_is_listed() {
    let listed: BTreeSet<_> = PAGE
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next())
        .collect();
    for code in super::CODES {
        assert!(listed.contains(code), "{code}");
    }
}
