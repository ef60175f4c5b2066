//! TC programs as filters of a `clsact` qdisc, for kernels before 6.6. A filter has no link that
//! ends with its process, so it has a name by which it is found again.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::packet_core::{Emitable, NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcHeader, TcMessage, TcOption,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::{Netlink, attribute, text};

const TCA_BPF_NAME: u16 = 7;

/// One direction of one interface.
#[derive(Clone, Copy)]
pub struct Chain {
    pub index: u32,
    pub is_ingress: bool,
}

impl Chain {
    fn message(self) -> TcMessage {
        let minor = if self.is_ingress { TcHandle::MIN_INGRESS } else { TcHandle::MIN_EGRESS };
        let mut message = TcMessage::with_index(self.index as i32);
        message.header.parent = TcHandle { minor, ..TcHandle::CLSACT };
        message
    }

    /// Each filter's header, and its name if it is a program's.
    fn list(self) -> io::Result<Vec<(TcHeader, String)>> {
        let request = RouteNetlinkMessage::GetTrafficFilter(self.message());
        Netlink::list(NETLINK_ROUTE, request, |payload| {
            let header = TcHeader::parse(payload).ok()?;
            let attributes = payload.get(header.buffer_len()..).unwrap_or_default();
            let is_bpf = text(attributes, libc::TCA_KIND).is_some_and(|kind| kind == "bpf");
            let options = attribute(attributes, libc::TCA_OPTIONS).filter(|_| is_bpf);
            let name = options.and_then(|options| text(&options, TCA_BPF_NAME));
            Some((header, name.unwrap_or_default()))
        })
    }

    pub fn has(self, name: &str) -> bool {
        self.list().is_ok_and(|filters| filters.iter().any(|(_, listed)| listed == name))
    }

    /// It takes the first priority that is free, from `first` on.
    pub fn add(self, program: BorrowedFd<'_>, name: &str, first: u32) -> io::Result<()> {
        let netlink = Netlink::open(NETLINK_ROUTE)?;
        let mut qdisc = TcMessage::with_index(self.index as i32);
        (qdisc.header.parent, qdisc.header.handle) =
            (TcHandle::CLSACT, TcHandle { minor: 0, ..TcHandle::CLSACT });
        qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
        if let Err(error) =
            netlink.tell(RouteNetlinkMessage::NewQueueDiscipline(qdisc), NLM_F_CREATE)
        {
            let why = "no clsact qdisc, which must stand in place of any ingress one";
            return Err(io::Error::other(format!("{why}: {error}")));
        }

        let taken = Vec::from_iter(self.list()?.into_iter().map(|(header, _)| header.info >> 16));
        let priority = (first..).find(|priority| !taken.contains(priority)).unwrap_or(0);
        let mut filter = self.message();
        filter.header.info = priority << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        filter.attributes = vec![
            TcAttribute::Kind("bpf".into()),
            TcAttribute::Options(options.map(TcOption::Bpf).into()),
        ];
        netlink.tell(RouteNetlinkMessage::NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Returns whether there were any.
    pub fn remove(self, is_doomed: impl Fn(&str) -> bool) -> io::Result<bool> {
        let doomed = Vec::from_iter(self.list()?.into_iter().filter(|(_, name)| is_doomed(name)));
        for (header, _) in &doomed {
            let filter =
                TcMessage::from_parts(header.clone(), vec![TcAttribute::Kind("bpf".into())]);
            Netlink::open(NETLINK_ROUTE)?.tell(RouteNetlinkMessage::DelTrafficFilter(filter), 0)?;
        }
        Ok(!doomed.is_empty())
    }
}
