//! Builds a plan's links, addresses and routes in its namespaces.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags};
use rtnetlink::packet_route::link::{InfoData, InfoVeth};
use rtnetlink::packet_route::rule::RuleAction;
use rtnetlink::{Handle, LinkUnspec, LinkVeth, RouteMessageBuilder};

use crate::client::block_on;
use crate::namespace::Namespace;
use crate::plan::{End, Host, Link, LinkKind, Plan, Route};
use crate::sys::{Offload, set_offload};

/// A new namespace takes some of these from the host. Interfaces made later take `default`.
const SYSCTLS: [(&str, &str); 11] = [
    ("ipv4/ip_forward", "1"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv4/tcp_tw_reuse", "1"),
    ("ipv6/conf/all/disable_ipv6", "0"),
    ("ipv6/conf/default/disable_ipv6", "0"),
    ("ipv6/conf/all/forwarding", "1"),
    ("ipv6/conf/default/forwarding", "1"),
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
];
const FIRST_TABLE: u32 = 1000;

/// `namespaces` are in the order of the plan's hosts.
pub fn build(plan: &Plan, namespaces: &[Namespace]) -> Result<()> {
    let hosts = || plan.hosts.iter().zip(namespaces);
    let namespace =
        |end: &End| hosts().find(|(host, _)| host.name == end.host).map(|(_, namespace)| namespace);
    for (_, inside) in hosts() {
        inside.run(|| {
            SYSCTLS.iter().try_for_each(|(key, value)| {
                fs::write(format!("/proc/sys/net/{key}"), value)
                    .with_context(|| format!("could not set net/{key}"))
            })
        })??;
    }
    for (host, inside) in hosts() {
        let mut links = plan.links.iter().filter(|link| link.ends[0].host == host.name);
        let joined = links.try_for_each(|Link { ends: [near, far], .. }| {
            let far_namespace = namespace(far).context("a link leads to no host")?;
            join((inside, &near.interface), (far_namespace, &far.interface))
        });
        joined.with_context(|| format!("could not create the links of {}", host.name))?;
    }
    for (host, inside) in hosts() {
        with_netlink(inside, async |netlink| configure(netlink, plan, host).await)
            .with_context(|| format!("could not configure {}", host.name))?;
    }
    Ok(())
}

/// A cable between two namespaces, each with the name of its end.
pub fn join(near: (&Namespace, &str), far: (&Namespace, &str)) -> Result<()> {
    let peer = LinkUnspec::new_with_name(far.1).setns_by_fd(far.0.as_fd().as_raw_fd()).build();
    let pair = LinkVeth::new(near.1, far.1).set_info_data(InfoData::Veth(InfoVeth::Peer(peer)));
    with_netlink(near.0, async |netlink| Ok(netlink.link().add(pair.build()).execute().await?))
}

/// Gives a host whatever it lacks of the plan's addresses and routes.
pub fn complete(plan: &Plan, host: &str, inside: &Namespace) -> Result<()> {
    with_netlink(inside, async |netlink| address_and_route(netlink, plan, named(plan, host)?).await)
}

/// The same, with its routes left as they are.
pub fn complete_addresses(plan: &Plan, host: &str, inside: &Namespace) -> Result<()> {
    with_netlink(inside, async |netlink| add_addresses(netlink, plan, named(plan, host)?).await)
}

fn named<'a>(plan: &'a Plan, host: &str) -> Result<&'a Host> {
    plan.hosts.iter().find(|known| known.name == host).context("there is no such host")
}

/// Links carry packets as a wire would, whole and with real checksums. Otherwise counters would miss
/// most headers and acknowledgements, and native XDP would forward bad sums.
pub fn set_offloads(interface: &str, merges: bool) -> Result<()> {
    for offload in
        [Offload::TcpSegmentation, Offload::GenericSegmentation, Offload::TransmitChecksum]
    {
        set_offload(interface, offload, false)?;
    }
    Ok(set_offload(interface, Offload::GenericReceive, merges)?)
}

/// A veth takes XDP's redirects only if GRO was turned on while it was up.
pub fn takes_redirects(plan: &Plan, kind: LinkKind, from: &End) -> bool {
    kind == LinkKind::Backbone && plan.border(&from.host).is_some()
}

pub fn with_netlink(
    namespace: &Namespace,
    work: impl AsyncFnOnce(&Handle) -> Result<()> + Send,
) -> Result<()> {
    block_on(async || {
        namespace.enter()?;
        let (connection, netlink, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        work(&netlink).await
    })
}

async fn configure(netlink: &Handle, plan: &Plan, host: &Host) -> Result<()> {
    let up = |name: &str| netlink.link().set(LinkUnspec::new_with_name(name).up().build());
    up("lo").execute().await?;
    for link in &plan.links {
        let Some([near, far]) = link.ways().into_iter().find(|way| way[0].host == host.name) else {
            continue;
        };
        up(&near.interface).execute().await?;
        set_offloads(&near.interface, takes_redirects(plan, link.kind, far))?;
    }
    address_and_route(netlink, plan, host).await
}

async fn address_and_route(netlink: &Handle, plan: &Plan, host: &Host) -> Result<()> {
    add_addresses(netlink, plan, host).await?;
    for route in &host.routes {
        add_route(netlink, route).await?;
    }
    Ok(())
}

async fn add_addresses(netlink: &Handle, plan: &Plan, host: &Host) -> Result<()> {
    let ends = plan.links.iter().flat_map(|link| &link.ends).filter(|end| end.host == host.name);
    let on_links = ends.map(|end| (&end.interface, end.address, [24, 64]));
    let single = host.addresses.iter().map(|(name, address)| (name, *address, [32, 128]));
    for (interface, address, prefix_lens) in on_links.chain(single) {
        for (address, len) in address.both().into_iter().zip(prefix_lens) {
            let mut request =
                netlink.address().add(if_nametoindex(interface.as_str())?, address, len);
            request.message_mut().attributes.push(AddressAttribute::Flags(AddressFlags::Nodad));
            unless_there(request.execute().await)?;
        }
    }
    Ok(())
}

async fn add_route(netlink: &Handle, route: &Route) -> Result<()> {
    for (family, host_len) in [(0, 32), (1, 128)] {
        let anywhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let (to, len) = route.to.map_or((anywhere, 0), |to| (to.both(), host_len));
        let mut message =
            RouteMessageBuilder::<IpAddr>::new().destination_prefix(to[family], len)?;
        message = message.gateway(route.via.both()[family])?;
        if let Some(source) = route.source {
            message = message.pref_source(source.both()[family])?;
        }
        if let Some(interface) = &route.arriving_on {
            let table = table_for(interface)?;
            message = message.table_id(table);
            let rule = netlink.rule().add().input_interface(interface);
            let rule = rule.table_id(table).action(RuleAction::ToTable);
            unless_there(match family {
                0 => rule.v4().execute().await,
                _ => rule.v6().execute().await,
            })?;
        }
        netlink.route().add(message.build()).replace().execute().await?;
    }
    Ok(())
}

/// The routing table for what arrives on this interface of the calling thread's host.
pub fn table_for(interface: &str) -> Result<u32> {
    Ok(FIRST_TABLE + if_nametoindex(interface)?)
}

fn unless_there(added: Result<(), rtnetlink::Error>) -> Result<()> {
    match added {
        Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -libc::EEXIST => Ok(()),
        added => Ok(added?),
    }
}
