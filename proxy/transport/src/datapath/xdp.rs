//! Attaches the XDP program. An interface takes only one, and TC steers whatever XDP does not.

use std::error::Error;

use aya::programs::links::FdLink;
use aya::programs::xdp::XdpLink;
use aya::programs::{self, Xdp};
use offramp_config::XdpMode;

use super::Pins;
use crate::host::{Link, Survey};

/// It is detached on drop, unless it has a pin.
pub struct Attached {
    pub mode: XdpMode,
    _link: FdLink,
}

pub fn name(mode: XdpMode) -> &'static str {
    if mode == XdpMode::Generic { "generic" } else { "native" }
}

pub fn pin(mode: XdpMode, index: u32) -> String {
    format!("{}-{index}", name(mode))
}

/// Takes the place of an earlier process's program in one step. A detach would reset many cards' queues.
pub fn replace(program: &mut Xdp, wanted: XdpMode, link: &Link, pins: &Pins) -> Option<Attached> {
    let mode = if wanted == XdpMode::Auto { XdpMode::Native } else { wanted };
    let pinned = XdpLink::try_from(pins.link(&pin(mode, link.index))?).ok()?;
    let id = program.attach_to_link(pinned).ok()?;
    Some(Attached { mode, _link: program.take_link(id).ok()?.try_into().ok()? })
}

/// The mode to try. Left to itself, a node uses XDP only where the kernel says that all of it works.
pub fn choose(wanted: XdpMode, link: &Link, survey: &Survey) -> Option<XdpMode> {
    let is_of_use = link.has_native_xdp() == Some(true)
        && survey.among(&survey.backbone).any(Link::takes_redirects);
    match wanted {
        _ if link.has_xdp_program => None,
        XdpMode::Auto => is_of_use.then_some(XdpMode::Native),
        mode => Some(mode),
    }
}

pub fn attach(
    program: &mut Xdp,
    mode: XdpMode,
    link: &Link,
    pins: Option<&Pins>,
) -> Result<Attached, Box<dyn Error>> {
    let flag =
        if mode == XdpMode::Generic { programs::XdpMode::Skb } else { programs::XdpMode::Driver };
    let id = program.attach_to_if_index(link.index, flag)?;
    let mut attached = program.take_link(id)?.try_into()?;
    if let Some(pins) = pins {
        attached = pins.pin(&pin(mode, link.index), attached)?;
    }
    Ok(Attached { mode, _link: attached })
}
