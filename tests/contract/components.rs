//! The client's side of custom activities. `tests/browser/` has the way through the gateway.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anabranch::client::{NoticeKind, PageResponse};

use crate::support::*;

#[tokio::test]
async fn a_component_learns_that_a_window_has_fallen_silent() {
    let engine = Engine::without_workers().await;
    let heard = Arc::new(Mutex::new(Vec::new()));
    let notices = heard.clone();
    let component = (engine.client().component("pad"))
        .timeout(Duration::ZERO)
        .on_notice(move |notice| notices.lock().unwrap().push(notice));
    let instance = "01900000-0000-7000-8000-000000000000";
    let alive = json!({ "instance": instance, "node": "a", "iteration": 2, "window": "open" });
    let silence = eventually(async || {
        let subject = engine.subject("form.pad.notice");
        engine
            .nats
            .publish(subject, alive.to_string().into())
            .await
            .unwrap();
        heard
            .lock()
            .unwrap()
            .first()
            .map(drop)
            .ok_or("no notice".to_owned())
    });
    let served = component.run(silence, async |_| Ok(PageResponse::default()));
    served.await.unwrap();
    let notice = heard.lock().unwrap().remove(0);
    assert_eq!(
        (&*notice.node, notice.iteration, notice.kind),
        ("a", 2, NoticeKind::Timeout)
    );
}
