//! A central directory in Redis. Each node keeps a set of its objects' fingerprints there, and
//! renews that key's lifetime, so all of a dead node's entries expire at once.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use offramp_policy::{Delta, NodeId, ObjectId};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisResult, Script};
use tokio::time::{interval, sleep, timeout};
use tracing::{info, warn};

use crate::Array;
use offramp_config::Cluster;
use offramp_config::problem::warn_rarely;

/// The names of the nodes. Each has a set under this key, a colon and its name. The 1 is the
/// version of this layout.
const NODES: &str = "offramp:1:nodes";
/// It keeps the set of a node with no objects in being. No fingerprint is this short.
const PLACEHOLDER: &str = "";
const RETRY: Duration = Duration::from_secs(1);
/// One short request and answer for a lookup, however many nodes there are.
const FIND: &str = "\
local holders = {}
for _, name in ipairs(redis.call('SMEMBERS', KEYS[1])) do
    local key = KEYS[1] .. ':' .. name
    local holds = false
  for _, wanted in ipairs(ARGV) do
    holds = holds or redis.call('SISMEMBER', key, wanted) == 1
  end
  if holds then
        table.insert(holders, name)
    elseif redis.call('EXISTS', key) == 0 then
        redis.call('SREM', KEYS[1], name)
    end
end
return holders";

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub struct Directory {
    client: Client,
    settings: Cluster,
    find: Script,
    /// `None` while Redis is down, so that no request waits for it.
    connection: ArcSwapOption<MultiplexedConnection>,
    /// The lookups, connections and updates that have failed.
    pub errors: AtomicU64,
    pub last_error: Mutex<Option<String>>,
}

impl Directory {
    /// `None` unless `settings.directory` is a Redis URL. It connects to nothing yet.
    pub fn new(settings: &Cluster) -> Option<Self> {
        // It fails only if this has been done.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let client =
            Client::open(str::from_utf8(settings.directory.as_ref()?.expose()).ok()?).ok()?;
        Some(Self {
            client,
            settings: settings.clone(),
            find: Script::new(FIND),
            connection: ArcSwapOption::empty(),
            errors: AtomicU64::new(0),
            last_error: Mutex::default(),
        })
    }

    pub fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }

    /// Those who have any of `names`.
    pub async fn holders(&self, names: &[ObjectId]) -> Vec<NodeId> {
        let Some(mut connection) = self.connection.load().as_deref().cloned() else {
            return Vec::new();
        };
        let patience = self.settings.lookup_timeout;
        let failure: Failure = match timeout(patience, self.find(&mut connection, names)).await {
            Ok(Ok(names)) => return names.iter().map(|name| NodeId::named(name)).collect(),
            Ok(Err(error)) => error.into(),
            Err(_) => format!("no answer within cluster.lookup_timeout, {patience:?}").into(),
        };
        warn_rarely(format!("a lookup in the directory failed: {failure}"));
        self.note(&failure);
        // The next renewal that succeeds brings it back.
        self.connection.store(None);
        Vec::new()
    }

    async fn find(
        &self,
        connection: &mut MultiplexedConnection,
        names: &[ObjectId],
    ) -> RedisResult<Vec<String>> {
        let mut call = self.find.key(NODES);
        for name in names {
            call.arg(&name.fingerprint()[..]);
        }
        call.invoke_async(connection).await
    }

    fn note(&self, failure: &Failure) {
        self.errors.fetch_add(1, Relaxed);
        *self.last_error.lock() = Some(failure.to_string());
    }

    /// Publishes what this node holds, and starts afresh after any failure.
    pub async fn keep_current(&self, array: &Array) {
        let mut last_failure = String::new();
        loop {
            let Err(failure) = self.publish(array).await;
            self.note(&failure);
            let was_up = self.connection.swap(None).is_some();
            if std::mem::replace(&mut last_failure, failure.to_string()) != last_failure || was_up {
                warn!("the directory is down, so no copies are found: {failure}");
            }
            sleep(RETRY).await;
        }
    }

    async fn publish(&self, array: &Array) -> Result<Infallible, Failure> {
        let patience = Some(self.settings.dead_after);
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(patience)
            .set_response_timeout(patience);
        let mut connection =
            self.client.get_multiplexed_async_connection_with_config(&options).await?;
        let (key, ttl) = (format!("{NODES}:{}", array.name), self.settings.directory_ttl);
        let lifetime = ttl.as_millis() as i64;
        let (snapshot, mut changes) = array.summaries.subscribe();
        redis::pipe()
            .atomic()
            .unlink(&key)
            .sadd(&key, PLACEHOLDER)
            .pexpire(&key, lifetime)
            .sadd(NODES, &array.name)
            .exec_async(&mut connection)
            .await?;
        write(&mut connection, &key, lifetime, &snapshot).await?;
        // An account may be allowed to write, and not to run scripts.
        self.find(&mut connection, &[ObjectId(0)]).await?;
        info!("the directory is up");
        let mut renewal = interval(RETRY.min(ttl / 3));
        loop {
            tokio::select! {
                changed = changes.recv() => write(&mut connection, &key, lifetime, &changed?).await?,
                _ = renewal.tick() => {
                    let mut renew = redis::pipe();
                    renew.sismember(&key, PLACEHOLDER).pexpire(&key, lifetime).ignore().sadd(NODES, &array.name).ignore();
                    let (is_whole,): (bool,) = renew.query_async(&mut connection).await?;
                    is_whole.then_some(()).ok_or("it has lost this node's entries")?;
                    if !self.is_up() {
                        self.find(&mut connection, &[ObjectId(0)]).await?;
                        self.connection.store(Some(connection.clone().into()));
                    }
                }
            }
        }
    }
}

async fn write(
    connection: &mut MultiplexedConnection,
    key: &str,
    lifetime: i64,
    deltas: &[Delta],
) -> RedisResult<()> {
    for Delta { added, removed } in deltas {
        let mut commands = redis::pipe();
        for (command, list) in [("SADD", added), ("SREM", removed)] {
            if !list.is_empty() {
                let fingerprints = Vec::from_iter(list.iter().map(|bytes| &bytes[..]));
                commands.cmd(command).arg(key).arg(fingerprints);
            }
        }
        commands.pexpire(key, lifetime).exec_async(connection).await?;
    }
    Ok(())
}
