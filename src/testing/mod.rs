//! What the tests of several modules share.

pub mod changes;
#[cfg(feature = "cli")]
mod fuzz;
pub mod generate;
#[cfg(feature = "cli")]
mod mutate;

/// The seeds of a property test. `TEST_EFFORT=100 cargo test --lib` tries a hundred times as many,
/// and `TEST_SEED` says which is the first.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let first = number("TEST_SEED", 0);
    first..first + usual * number("TEST_EFFORT", 1)
}

/// Prints a text if the test fails while this is in scope.
pub struct OnFailure<F: Fn() -> String>(pub F);

impl<F: Fn() -> String> Drop for OnFailure<F> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.0());
        }
    }
}
