//! One order of a certificate, with each name proven over HTTP (RFC 8555, 8.3).

use std::time::{Duration, SystemTime};

use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use offramp_config::{Config, Site};
use offramp_path::Node;
use offramp_transport::tls::Ledger;
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::{ORDER_TIME, SPREAD, get, hosts, millis, put};

const ACCOUNT_LIFE: Duration = Duration::from_secs(3650 * 86_400);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(ORDER_TIME);

/// Orders that begin together share one new account.
static OPENING: Mutex<()> = Mutex::const_new(());

pub type Failed = Box<dyn std::error::Error + Send + Sync>;

/// Returns the chain and its key, as PEM.
pub async fn run(node: &Node, config: &Config, site: &Site) -> Result<String, Failed> {
    let names = Vec::from_iter(hosts(site).into_iter().map(Identifier::Dns));
    let wanted = NewOrder::new(&names);
    let mut order = match account(node, config, site, true).await?.new_order(&wanted).await {
        Err(instant_acme::Error::Api(problem))
            if problem
                .r#type
                .as_ref()
                .is_some_and(|kind| kind.ends_with(":accountDoesNotExist")) =>
        {
            account(node, config, site, false).await?.new_order(&wanted).await?
        }
        order => order?,
    };
    meet_challenges(node, &mut order, false).await?;
    sleep(SPREAD).await;
    meet_challenges(node, &mut order, true).await?;
    if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
        return Err(why_refused(&mut order).await.into());
    }
    let key = order.finalize().await?;
    Ok(format!("{}\n{key}", order.poll_certificate(&POLLING).await?))
}

async fn account(
    node: &Node,
    config: &Config,
    site: &Site,
    may_reuse: bool,
) -> Result<Account, Failed> {
    let contact = site
        .acme
        .as_ref()
        .and_then(|acme| acme.contact.as_ref())
        .map(|address| format!("mailto:{address}"));
    let name =
        format!("account {} {}", config.acme.directory, contact.as_deref().unwrap_or_default());
    let builder =
        config.acme.ca_file.as_ref().map_or_else(Account::builder, Account::builder_with_root)?;
    let _alone = OPENING.lock().await;
    if let Some(record) = get(node, &name).filter(|_| may_reuse) {
        return Ok(builder.from_credentials(serde_json::from_str(&record.value)?).await?);
    }
    let wanted = NewAccount {
        contact: &Vec::from_iter(contact.as_deref()),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) =
        builder.create(&wanted, config.acme.directory.clone(), None).await?;
    put(node, name, millis(SystemTime::now()), ACCOUNT_LIFE, serde_json::to_string(&credentials)?);
    Ok(account)
}

/// Gives every border the answers, or once they have them, tells the authority so.
async fn meet_challenges(node: &Node, order: &mut Order, have_spread: bool) -> Result<(), Failed> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let mut challenge = authorization
            .challenge(ChallengeType::Http01)
            .ok_or("the authority offers no check over HTTP")?;
        if have_spread {
            challenge.set_ready().await?;
        } else {
            put(
                node,
                Ledger::challenge(&challenge.token),
                0,
                ORDER_TIME,
                challenge.key_authorization().as_str().into(),
            );
        }
    }
    Ok(())
}

async fn why_refused(order: &mut Order) -> String {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        if let Ok(state) = authorization.refresh().await
            && let Some(problem) =
                state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            return format!("{problem}; the name must lead to a border's port 80");
        }
    }
    "the authority has not accepted the order".into()
}
