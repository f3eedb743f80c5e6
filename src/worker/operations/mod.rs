//! The handlers of the operations that are not rules of the engine, by family.

mod activities;
mod blobs;
mod commands;
mod deploy;
pub mod events;
mod history;
mod instances;
mod org;
mod start;
mod templates;
mod types;
mod worklists;
