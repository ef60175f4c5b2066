//! Follows the host's interfaces and routes, on a thread of its own.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use offramp_config::problem::warn_rarely;
use offramp_config::{Compiled, Config};
use parking_lot::Mutex;

use super::hooks::Hooks;
use super::view::View;
use crate::host::{Events, Routes, Survey};

/// No event tells of a changed sysctl or config.
const INTERVAL: Duration = Duration::from_secs(2);
/// After an update, routes are not heeded for this long. With a full table they never rest.
const HOLD_OFF: Duration = Duration::from_millis(250);

pub struct Watched {
    /// `None` once the programs are off.
    pub hooks: Mutex<Option<Hooks>>,
    pub view: ArcSwap<View>,
    pub routes: Routes,
}

impl Watched {
    /// Makes a change, and brings the hooks and the view up to date. It blocks.
    pub fn update(&self, config: &Config, change: impl FnOnce(&mut Hooks)) {
        let mut hooks = self.hooks.lock();
        let Some(hooks) = hooks.as_mut() else { return };
        change(hooks);
        let old = self.view.load_full();
        match Survey::take(config, &self.routes, &old.indices()) {
            Ok(survey) => {
                let unattached = hooks.update(config, &survey);
                let view = View::of(config, survey, hooks, unattached);
                view.log_changes(&old);
                self.view.store(view.into());
            }
            Err(error) => warn_rarely(format!("could not ask netlink: {error}")),
        }
    }

    pub fn follow(self: &Arc<Self>, config: Arc<ArcSwap<Compiled>>) -> io::Result<()> {
        let (links, routes, watched) =
            (Events::of_links()?, Events::of_routes()?, Arc::downgrade(self));
        let follow = move || {
            while let Some(watched) = watched.upgrade() {
                links.take();
                routes.take();
                // With the mode turned off, connections that are away still need the programs.
                if let Some(config) = Some(config.load_full()).filter(|config| config.hands_off()) {
                    watched.update(&config, |_| ());
                }
                drop(watched);
                Events::wait(&[&links], HOLD_OFF);
                Events::wait(&[&links, &routes], INTERVAL);
            }
        };
        std::thread::Builder::new().name("netlink".into()).spawn(follow).map(drop)
    }
}
