//! The handlers of the operations that are not rules of the engine, by family.

mod absences;
mod activities;
pub mod archive;
mod blobs;
pub mod changes;
mod commands;
mod definitions;
mod deploy;
mod events;
mod filters;
mod governance;
mod history;
mod instances;
mod migrations;
mod org;
mod search;
mod start;
mod templates;
mod tree;
mod types;
mod worklists;
