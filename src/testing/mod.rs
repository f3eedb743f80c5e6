//! What the tests of several modules share.

pub mod changes;
pub mod generate;

/// The seeds of a property test. `TEST_EFFORT=100 cargo test --lib` tries a hundred times as many.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..usual * std::env::var("TEST_EFFORT").map_or(1, |effort| effort.parse().unwrap())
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
