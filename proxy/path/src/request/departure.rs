//! What becomes of a request whose client leaves before its response has begun.

use std::time::Duration;

use http::StatusCode;
use offramp_http::{CacheStatus, Fields};
use offramp_transport::{Body, Response};
use tokio::time::timeout;

use crate::node::metrics::Served;
use crate::request::{Exchange, Reply};

/// How long a write goes on. A page that is closing sends its last ones and does not wait.
const GRACE: Duration = Duration::from_secs(1);
/// As nginx logs it. No client sees it.
const CLIENT_LEFT: u16 = 499;

impl Exchange<'_> {
    /// The reply to log. `answer` is what the client had been waiting for.
    pub(crate) async fn give_up(&self, answer: impl Future<Output = Reply>) -> Reply {
        if let Some(write) = self.request().filter(|request| !request.method.is_safe()) {
            if let Ok(reply) = timeout(GRACE, answer).await {
                return reply;
            }
            // It may have changed something all the same.
            if let Some(site) = self.site() {
                Box::pin(self.node().invalidate(write, &Fields::default(), site)).await;
            }
        }
        unanswered()
    }

    /// Counts and logs a request that has been given up before this node had work to do for it.
    pub(crate) fn note_departure(&self) {
        let Reply { response, account, .. } = unanswered();
        self.begin_reply(&account);
        self.log(&account, response.status(), 0);
    }
}

fn unanswered() -> Reply {
    let status = StatusCode::from_u16(CLIENT_LEFT).unwrap_or(StatusCode::BAD_REQUEST);
    let response = Response::new(status, Fields::default(), Body::EMPTY);
    Reply::new(response, CacheStatus::forwarded("miss"), Served::Fetch)
}
