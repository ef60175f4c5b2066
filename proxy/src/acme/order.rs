//! One order of a certificate, with each name proven over HTTP (RFC 8555, 8.3).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Error, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use offramp_path::Node;
use offramp_transport::tls::Ledger;
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::client::Client;
use super::standing::{Progress, Subject};
use super::{DAY, Failed, ORDER_TIME, SPREAD, advice, get, millis, put, read};

const ACCOUNT_LIFE: Duration = DAY.saturating_mul(3650);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(ORDER_TIME);

/// Orders that begin together share one new account.
static OPENING: Mutex<()> = Mutex::const_new(());

/// Returns the chain and its key, as PEM.
pub async fn run(
    node: &Node,
    client: &Client,
    subject: &Subject,
    progress: &mut Progress,
) -> Result<String, Failed> {
    let stored = account(node, client, subject, true).await?;
    progress.has_account = true;
    let mut order = match new_order(node, client, &stored, subject).await {
        Err(error) if is_of_unknown_account(&error) => {
            new_order(node, client, &account(node, client, subject, false).await?, subject).await?
        }
        order => order?,
    };
    progress.unproven.extend(subject.names.iter().cloned());
    publish_answers(node, &mut order, progress).await?;
    sleep(SPREAD).await;
    if start_validations(&mut order).await? {
        sleep(client.asked_wait().unwrap_or_default()).await;
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => progress.unproven.clear(),
        Err(error) if order.state().status != OrderStatus::Invalid => return Err(error.into()),
        _ => return Err(why_refused(&mut order, progress).await.into()),
    }
    let key = order.finalize().await?;
    if order.state().status == OrderStatus::Processing {
        sleep(client.asked_wait().unwrap_or_default()).await;
    }
    Ok(format!("{}\n{key}", order.poll_certificate(&POLLING).await?))
}

fn is_of_unknown_account(error: &Error) -> bool {
    matches!(error, Error::Api(problem)
        if problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist")))
}

async fn account(
    node: &Node,
    client: &Client,
    subject: &Subject,
    may_reuse: bool,
) -> Result<Account, Failed> {
    let builder = Account::builder_with_http(Box::new(client.clone()));
    let _alone = OPENING.lock().await;
    if let Some(record) = get(node, &subject.account()).filter(|_| may_reuse) {
        return Ok(builder.from_credentials(serde_json::from_str(&record.value)?).await?);
    }
    let wanted = NewAccount {
        contact: &Vec::from_iter(subject.contact.as_deref()),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) = builder.create(&wanted, subject.directory.clone(), None).await?;
    let credentials = serde_json::to_string(&credentials)?;
    put(node, subject.account(), millis(SystemTime::now()), ACCOUNT_LIFE, credentials);
    Ok(account)
}

/// A renewal names the certificate that it replaces (RFC 9773, 5), which exempts it from rate limits.
/// The authority may not know the field, or may refuse it, as when an earlier order has named it too.
async fn new_order(
    node: &Node,
    client: &Client,
    account: &Account,
    subject: &Subject,
) -> Result<Order, Error> {
    let names = Vec::from_iter(subject.names.iter().cloned().map(Identifier::Dns));
    let old =
        read(node, |ledger, now| advice::identifier(&subject.certificate(ledger, now)?.value));
    let is_refused = || {
        client.last_answer().is_some_and(|answer| {
            answer.retry_at.is_none()
                && !answer.status.is_server_error()
                && answer.status != StatusCode::TOO_MANY_REQUESTS
        })
    };
    if let Some(old) = old {
        match account.new_order(&NewOrder::new(&names).replaces(old)).await {
            Err(Error::Unsupported(_)) => {}
            Err(error) if is_refused() && !is_of_unknown_account(&error) => {}
            order => return order,
        }
    }
    account.new_order(&NewOrder::new(&names)).await
}

/// Gives every border the answers to the challenges.
async fn publish_answers(
    node: &Node,
    order: &mut Order,
    progress: &mut Progress,
) -> Result<(), Failed> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        match authorization.status {
            AuthorizationStatus::Valid => {
                progress.unproven.remove(&authorization.identifier().to_string());
            }
            AuthorizationStatus::Pending => {
                let challenge = authorization
                    .challenge(ChallengeType::Http01)
                    .ok_or("the authority offers no check over HTTP")?;
                let answer = challenge.key_authorization().as_str().into();
                put(node, Ledger::challenge(&challenge.token), 0, ORDER_TIME, answer);
            }
            _ => {}
        }
    }
    Ok(())
}

/// Returns whether any name needs one.
async fn start_validations(order: &mut Order) -> Result<bool, Failed> {
    let (mut authorizations, mut has_started) = (order.authorizations(), false);
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending
            && let Some(mut challenge) = authorization.challenge(ChallengeType::Http01)
        {
            challenge.set_ready().await?;
            has_started = true;
        }
    }
    Ok(has_started)
}

/// It also notes the names that have passed, so that the failure is not counted against them.
async fn why_refused(order: &mut Order, progress: &mut Progress) -> String {
    let (mut authorizations, mut why) = (order.authorizations(), None);
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let Ok(state) = authorization.refresh().await else { break };
        if state.status == AuthorizationStatus::Valid {
            progress.unproven.remove(&state.identifier().to_string());
        }
        let problem = state.challenges.iter().find_map(|challenge| challenge.error.as_ref());
        why = why.or(problem.map(|it| format!("{it}; the name must lead to a border's port 80")));
    }
    let of_order = order.state().error.as_ref().map(ToString::to_string);
    why.or(of_order).unwrap_or_else(|| "the authority has not accepted the order".into())
}
