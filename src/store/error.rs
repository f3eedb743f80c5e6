//! What can go wrong in the database, by what the caller should do about it.

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Try again later.
    #[error("Postgres is away: {0}")]
    Away(String),
    /// Another transaction came first. Try again at once.
    #[error("another transaction came first: {0}")]
    Race(String),
    /// It may have committed. Only an idempotency key makes another try safe.
    #[error("the outcome of a transaction is unknown: {0}")]
    Unsure(String),
    /// Trying again does not help.
    #[error("{0}")]
    Broken(String),
}

pub type Result<T = ()> = std::result::Result<T, Error>;

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error as E;
        let kind = match &error {
            E::Io(_) | E::Protocol(_) | E::PoolTimedOut | E::PoolClosed => Self::Away,
            E::Database(error) => match error.code().as_deref().unwrap_or_default() {
                // A serialisation failure, a deadlock, a duplicate key, a lock not to be had.
                "40001" | "40P01" | "23505" | "55P03" => Self::Race,
                // Idle for too long in a transaction; a standby after a failover.
                "25P03" | "25006" => Self::Away,
                // The connection, resources, an operator, the system.
                code if ["08", "53", "57", "58"].contains(&code.get(..2).unwrap_or_default()) => {
                    Self::Away
                }
                _ => Self::Broken,
            },
            _ => Self::Broken,
        };
        kind(match error.as_database_error() {
            Some(error) => format!("Postgres says: {}", error.message()),
            None => error.to_string(),
        })
    }
}
