//! Settings of the form `NAME=VALUE`.

use std::ffi::OsStr;
use std::fmt::Display;
use std::marker::PhantomData;
use std::str::FromStr;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use clap::{Arg, Command, Error};

use crate::model::Id;

/// Unlike clap's own parsers, it does not quote a bad value, which may hold a password.
#[derive(Clone)]
pub struct Named<T>(pub PhantomData<T>);

impl<T: FromStr<Err: Display> + Clone + Send + Sync + 'static> TypedValueParser for Named<T> {
    type Value = (Id, T);

    fn parse_ref(
        &self,
        _: &Command,
        argument: Option<&Arg>,
        text: &OsStr,
    ) -> Result<(Id, T), Error> {
        let setting = argument.map_or("", |argument| argument.get_id().as_str());
        let bad = |why: String| {
            Error::raw(
                ErrorKind::ValueValidation,
                format!("in `{setting}`: {why}\n"),
            )
        };
        let named = text.to_str().and_then(|text| text.trim().split_once('='));
        let named = named.and_then(|(name, value)| Some((name.parse::<Id>().ok()?, value)));
        let (name, value) = named.ok_or_else(|| {
            bad("expected NAME=VALUE, with a name of letters, digits, `_` or `-`".to_owned())
        })?;
        let value = value
            .parse()
            .map_err(|error| bad(format!("for `{name}`, {error}")))?;
        Ok((name, value))
    }
}
