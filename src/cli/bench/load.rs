//! Ways to put load on the engine, and what is measured of it.

use std::cell::RefCell;
use std::fmt::Debug;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use crate::cli::exit::{Exit, Outcome};
use crate::cli::output::bar;

const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Samples(RefCell<Vec<Duration>>);

impl Samples {
    pub fn add(&self, took: Duration) {
        self.0.borrow_mut().push(took);
    }

    pub async fn time<T>(&self, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let outcome = work.await;
        self.add(began.elapsed());
        outcome
    }

    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// In milliseconds.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut all = self.0.borrow_mut();
        all.sort_unstable();
        let place = ((all.len() as f64 * share) as usize).min(all.len().saturating_sub(1));
        all.get(place)
            .map_or(f64::NAN, |took| took.as_secs_f64() * 1e3)
    }
}

pub fn expect<T: PartialEq + Debug>(what: &str, found: T, expected: T) -> Outcome {
    if found == expected {
        return Ok(());
    }
    let text = |value: T| crate::model::excerpt(&format!("{value:?}"));
    Err(Exit::failed(format!(
        "a wrong result: expected {} as {what}, but found {}",
        text(expected),
        text(found)
    )))
}

pub async fn patiently<T>(what: &str, wait: impl Future<Output = Option<T>>) -> Outcome<T> {
    let found = tokio::time::timeout(PATIENCE, wait).await.ok().flatten();
    found.ok_or_else(|| Exit::failed(format!("waited two minutes for {what}, in vain")))
}

pub async fn next<T>(what: &str, messages: &mut (impl Stream<Item = T> + Unpin)) -> Outcome<T> {
    patiently(what, messages.next()).await
}

/// Does `work` for each number, so many at once. Returns how many it did in a second.
pub async fn flood(
    what: &str,
    numbers: std::ops::Range<usize>,
    at_once: usize,
    work: impl AsyncFn(usize) -> Outcome,
) -> Outcome<f64> {
    let (bar, began) = (bar(what, numbers.len()), Instant::now());
    let done = stream::iter(numbers.clone())
        .map(|number| work(number))
        .buffer_unordered(at_once);
    done.inspect(|_| bar.inc(1)).try_collect::<()>().await?;
    Ok(numbers.len() as f64 / began.elapsed().as_secs_f64())
}

/// Each lane repeats `work` until the time is up. Returns how many were done in a second, and how
/// long each took.
pub async fn lanes(
    what: &str,
    time: Duration,
    lanes: usize,
    work: impl AsyncFn(usize) -> Outcome,
) -> Outcome<(f64, Samples)> {
    let (bar, began, samples) = (
        bar(what, time.as_millis() as usize),
        Instant::now(),
        Samples::default(),
    );
    let lane = async |lane| {
        while began.elapsed() < time {
            samples.time(work(lane)).await?;
            bar.set_position(began.elapsed().as_millis() as u64);
        }
        Ok::<_, Exit>(())
    };
    try_join_all((0..lanes).map(lane)).await?;
    Ok((
        samples.count() as f64 / began.elapsed().as_secs_f64(),
        samples,
    ))
}

/// Runs `main`, and meanwhile repeats `probe` 200 times a second or as fast as it answers.
pub async fn beside<T>(
    main: impl Future<Output = Outcome<T>>,
    probe: impl AsyncFn() -> Outcome,
) -> Outcome<(T, Samples)> {
    let (samples, is_done) = (Samples::default(), std::cell::Cell::new(false));
    let main = async {
        let outcome = main.await;
        is_done.set(true);
        outcome
    };
    let probes = async {
        while !is_done.get() || samples.count() == 0 {
            tokio::join!(
                samples.time(probe()),
                tokio::time::sleep(Duration::from_millis(5))
            )
            .0?;
        }
        Ok(())
    };
    let (outcome, ()) = tokio::try_join!(main, probes)?;
    Ok((outcome, samples))
}
