//! An adaptive process engine on NATS and Postgres.

mod check;
mod model;
mod protocol;
