//! Requests that pass the cache by: writes, uploads, upgrades, logins, and the direct list.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::{Method, StatusCode};
use offramp_config::CompiledSite;
use offramp_http::{CacheStatus, Fields, Request, ResponseHead};
use offramp_origin::Call;
use offramp_policy::FetchReason;
use offramp_transport::{Body, Interim, InterimQueue, Piece};
use tokio::time::sleep;

use crate::fetch::Work;
use crate::node::metrics::Served;
use crate::request::{Account, Exchange, Reply};

/// How long the origin has to answer `Expect: 100-continue` before we do. Many never will.
const CONTINUE_AFTER: Duration = Duration::from_millis(250);

pub struct Relay {
    site: Arc<CompiledSite>,
    pub request: Arc<Request>,
    account: Account,
}

impl Relay {
    /// It counts as `served`.
    pub fn of_client(site: Arc<CompiledSite>, request: Arc<Request>, served: Served) -> Work {
        let is_direct = served == Served::Direct;
        let is_bypass = is_direct || matches!(request.method, Method::GET | Method::HEAD);
        let status = CacheStatus::forwarded(if is_bypass { "bypass" } else { "method" });
        let reason = (!is_direct).then_some(FetchReason::Request);
        let account = Account { reason, ..Account::new(status, served) };
        Work::Relay(Box::new(Self { site, request, account }))
    }

    pub fn for_entry(site: Arc<CompiledSite>, request: Arc<Request>) -> Work {
        let status = CacheStatus::forwarded("uri-miss");
        let account = Account::new(status, Served::ForEntry);
        Work::Relay(Box::new(Self { site, request, account }))
    }

    /// Runs with a body. If the client holds that back, it gets one 100, ours or the origin's.
    pub async fn upload(
        &self,
        exchange: &Exchange<'_>,
        body: Body,
        is_held_back: bool,
        interim: Interim,
    ) -> Reply {
        let uploaded = exchange.upload_counter();
        let count = move |piece: &Piece| _ = uploaded.fetch_add(piece.length(), Relaxed);
        let body = Body::Stream { len: body.length(), pieces: body.inspect_ok(count).boxed() };
        let mut owes_continue = is_held_back;
        let mut pass_on = |head: ResponseHead| {
            if head.status != StatusCode::CONTINUE || std::mem::take(&mut owes_continue) {
                interim.send(head);
            }
        };
        let go_on = || ResponseHead::new(StatusCode::CONTINUE, Fields::default());
        let from_origin = InterimQueue::default();
        let mut answer = pin!(self.run(exchange, body, Some(from_origin.sender(0))));
        let mut due = pin!(sleep(CONTINUE_AFTER).fuse());
        let reply = loop {
            tokio::select! {
                biased;
                reply = &mut answer => break reply,
                (_, head) = poll_fn(|cx| from_origin.poll_next(cx)) => pass_on(head),
                () = &mut due, if is_held_back => pass_on(go_on()),
            }
        };
        while let Some((_, head)) = from_origin.try_next() {
            pass_on(head);
        }
        // An origin that answers as it reads has accepted the body too.
        if reply.response.status().is_success() {
            pass_on(go_on());
        }
        reply
    }

    /// Makes the call, and purges what it has changed.
    pub async fn run(
        &self,
        exchange: &Exchange<'_>,
        body: Body,
        interim: Option<Interim>,
    ) -> Reply {
        let Self { site, request, account } = self;
        let node = exchange.node();
        let private = exchange.connection.login.links();
        let takes_parent = account.served == Served::Fetch
            && private.is_none()
            && request.upgrade.is_none()
            && site.suits_plain_proxies(request.is_secure);
        let parent = node.array.peers.http_parent(&node.origins).filter(|_| takes_parent);
        let call = Call {
            body,
            interim: interim.as_ref(),
            proxy: parent.as_ref(),
            private,
            client: exchange.client,
            ..Call::new(site, request, exchange.source)
        };
        let result = node.origins.send(call).await;
        let failure = result.as_ref().err().copied();
        let response = result.unwrap_or_else(|error| exchange.page(error));
        // RFC 9111, 4.4.
        if !request.method.is_safe() && (200..400).contains(&response.status().as_u16()) {
            let fields = response.head.fields().into_owned();
            Box::pin(node.invalidate(request, &fields, site)).await;
        }
        Reply::of(response, Account { failure, ..*account })
    }
}
