//! The service behind the `ship` job of `order.yaml`. With `anabranch dev` running:
//!
//! ```sh
//! cargo run --example shipping
//! ```

use anabranch::client::{Client, Error, Job, JobError};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
struct Order {
    order_id: String,
    receipt: String,
}

#[derive(Serialize)]
struct Shipment {
    tracking: String,
}

async fn ship(job: Job) -> Result<Shipment, JobError> {
    let order: Order = job.inputs()?;
    let carrier: String = job.input_or_config("carrier")?;
    if order.receipt.is_empty() {
        return Err(JobError::new("shipping.unpaid", "the receipt is empty").permanent());
    }
    // A real carrier would get `job.activity` as its idempotency key: every attempt has the same.
    println!("shipping {} by {carrier}", order.order_id);
    Ok(Shipment {
        tracking: format!("{carrier}-{}", order.order_id),
    })
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::from_env().await?;
    println!("waiting for shipping jobs; Ctrl-C stops");
    client
        .jobs("shipping")
        .concurrency(8)
        .run(tokio::signal::ctrl_c(), ship)
        .await
}
