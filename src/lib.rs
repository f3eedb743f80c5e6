//! An adaptive process engine on NATS and Postgres.

mod model;
mod protocol;
