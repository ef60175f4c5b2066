//! Puts the programs on the public interface. One that an earlier process has left pinned there is
//! replaced in one step, so no packet finds the interface bare.

use aya::programs::links::FdLink;
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::xdp::XdpLink;
use aya::programs::{self, LinkOrder, SchedClassifier, TcAttachType, Xdp};
use tracing::{info, warn};

use super::{PLAIN_CACHE, Pins};
use offramp_config::Problem;
use offramp_config::XdpMode;
use offramp_config::problem::chain;

pub struct Hook<'a> {
    pub interface: &'a str,
    pub index: u32,
    pub pins: Option<&'a Pins>,
}

impl Hook<'_> {
    fn name(&self, kind: &str) -> String {
        format!("{kind}-{}", self.index)
    }

    fn pinned(&self, kind: &str) -> Option<FdLink> {
        self.pins?.link(&self.name(kind))
    }

    /// The link lasts for as long as the pin or the result does.
    fn pin(&self, kind: &str, link: Option<FdLink>) -> Option<FdLink> {
        let path = self.pins?.path(&self.name(kind));
        let _ = std::fs::remove_file(&path);
        link?
            .pin(&path)
            .inspect_err(|error| warn!("could not pin {}: {}", path.display(), chain(error)))
            .ok()
            .map(FdLink::from)
    }

    /// Drops the pins of another interface or mode, which would stand in the way.
    pub fn clear(&self, wanted: XdpMode) {
        let kinds = [
            ("tc", true),
            ("native", wanted != XdpMode::Generic),
            ("generic", wanted != XdpMode::Native),
        ];
        let kept: Vec<_> = kinds
            .into_iter()
            .filter(|(_, is_kept)| *is_kept)
            .map(|(kind, _)| self.name(kind))
            .chain([offramp_ebpf::FLOWS.into()])
            .collect();
        self.pins.inspect(|pins| pins.keep_only(&kept));
    }

    pub fn attach_tc(&self, program: &mut SchedClassifier) -> Result<Option<FdLink>, Problem> {
        if self
            .pinned("tc")
            .and_then(|link| program.attach_to_link(SchedClassifierLink::try_from(link).ok()?).ok())
            .is_some()
        {
            return Ok(None);
        }
        let link = program
            .attach_with_options(
                self.interface,
                TcAttachType::Egress,
                TcAttachOptions::TcxOrder(LinkOrder::default()),
            )
            .map_err(|error| {
                Problem::new(format!(
                    "could not attach TC to {}: {}",
                    self.interface,
                    chain(&error)
                ))
                .help(format!("handoff needs Linux 6.6 or later; {PLAIN_CACHE}"))
            })?;
        self.keep("tc", || program.take_link(link).ok()?.try_into().ok())
    }

    /// Pins a new link, if there is somewhere to.
    fn keep(
        &self,
        kind: &str,
        take: impl FnOnce() -> Option<FdLink>,
    ) -> Result<Option<FdLink>, Problem> {
        let failed = || {
            Problem::new("could not pin a link").help(
                "set node.pin_dir to a folder on a BPF file system that this user may write to",
            )
        };
        self.pins.map(|_| self.pin(kind, take()).ok_or_else(failed)).transpose()
    }

    pub fn attach_xdp(
        &self,
        program: &mut Xdp,
        wanted: XdpMode,
    ) -> Result<(XdpMode, Option<FdLink>), Problem> {
        let interface = self.interface;
        let modes = [
            (XdpMode::Native, "native", programs::XdpMode::Driver),
            (XdpMode::Generic, "generic", programs::XdpMode::Skb),
        ];
        for (mode, name, _) in modes {
            if self
                .pinned(name)
                .and_then(|link| program.attach_to_link(XdpLink::try_from(link).ok()?).ok())
                .is_some()
            {
                info!(
                    "XDP is attached to {interface} in {name} mode, in place of an earlier process's"
                );
                return Ok((mode, None));
            }
        }
        let (mode, name, flag) = modes[usize::from(wanted == XdpMode::Generic)];
        match program.attach(interface, flag) {
            Ok(link) => {
                info!("XDP is attached to {interface} in {name} mode");
                Ok((mode, self.keep(name, || program.take_link(link).ok()?.try_into().ok())?))
            }
            Err(error) if wanted == XdpMode::Auto => {
                info!("native XDP is not to be had on {interface}: {}", chain(&error));
                self.attach_xdp(program, XdpMode::Generic)
            }
            Err(error) => Err(Problem::new(format!("could not attach XDP to {interface} in {name} mode: {}", chain(&error))).help(format!(
                "an interface takes one XDP program (`ip link show {interface}` shows it), and native \
                 mode needs a driver with XDP: try node.xdp_mode = \"auto\""
            ))),
        }
    }
}
