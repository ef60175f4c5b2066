//! Lays a lab out: its hosts, links, addresses and routes. No I/O.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use offramp_sim::topology::Topology;
use serde::{Deserialize, Serialize};

pub const INTERNET: &str = "internet";
/// The ISP's own customer, who is on the backbone.
pub const CUSTOMER: &str = "customer";
pub const PUBLIC_INTERFACE: &str = "wan0";
pub const SECOND_UPLINK: &str = "wan1";
const MAX_NODES: usize = 250;
const MAX_BORDERS: usize = 200;

/// Everything in the lab has an address of each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dual {
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
}

impl Dual {
    /// Every border listens here too. The Internet takes each client to its own border.
    pub const ANYCAST: Self = Self::service(1);
    pub const CUSTOMER: Self = Self::customer(2);

    const fn service(host: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0x113, 0, 0, 0, 0, host as u16);
        Self { v4: Ipv4Addr::new(203, 0, 113, host), v6 }
    }

    const fn customer(host: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0x100, 0, 0, 0, 0, host as u16);
        Self { v4: Ipv4Addr::new(198, 51, 100, host), v6 }
    }

    fn client(border: usize, host: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0x18, border as u16, 0, 0, 0, host.into());
        Self { v4: Ipv4Addr::new(198, 18, border as u8, host), v6 }
    }

    /// A backbone node's own address, which is on its loopback interface.
    fn node(node: usize) -> Self {
        let v6 = Ipv6Addr::new(0xfd00, 0, 0, node as u16 + 1, 0, 0, 0, 2);
        Self { v4: Ipv4Addr::new(10, 0, node as u8 + 1, 2), v6 }
    }

    /// One end of a link between routers.
    fn transfer(link: usize, host: u8) -> Self {
        let [high, low] = (link as u16).to_be_bytes();
        let v6 = Ipv6Addr::new(0xfd00, 1, 0, link as u16, 0, 0, 0, host.into());
        Self { v4: Ipv4Addr::new(10, 128 + high, low, host), v6 }
    }

    pub fn both(self) -> [IpAddr; 2] {
        [self.v4.into(), self.v6.into()]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LinkKind {
    Backbone,
    /// Between the Internet and a border or the origin.
    Exit,
    /// A client's or the customer's own line.
    Access,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct End {
    pub host: String,
    pub interface: String,
    /// In a /24 and a /64.
    pub address: Dual,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub kind: LinkKind,
    pub ends: [End; 2],
}

impl Link {
    /// Its ends, in each order.
    pub fn ways(&self) -> [[&End; 2]; 2] {
        let [a, b] = &self.ends;
        [[a, b], [b, a]]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Route {
    /// `None` is the default route.
    pub to: Option<Dual>,
    pub via: Dual,
    pub source: Option<Dual>,
    /// The route is only for packets that came in by this interface.
    pub arriving_on: Option<String>,
}

impl Route {
    fn new(to: Option<Dual>, via: Dual) -> Self {
        Self { to, via, source: None, arriving_on: None }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    /// Single addresses, each with its interface.
    pub addresses: Vec<(String, Dual)>,
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Border {
    pub name: String,
    /// The address that only this border listens on.
    pub service: Dual,
    pub backbone: Dual,
    /// The host of the clients whose nearest border this is.
    pub client_host: String,
    pub client: Dual,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub hosts: Vec<Host>,
    pub links: Vec<Link>,
    pub borders: Vec<Border>,
    /// The host of the origin server and its agent.
    pub origin: String,
    pub origin_address: Dual,
    /// Borders that are wired and run no node.
    #[serde(default)]
    pub(crate) vacant: Vec<String>,
}

impl Plan {
    pub fn new(topology: &Topology) -> Result<Self> {
        let names = &host_names(topology);
        ensure!(names.len() <= MAX_NODES, "a lab takes at most {MAX_NODES} backbone nodes");
        let borders = topology.borders().len();
        ensure!(borders <= MAX_BORDERS, "a lab takes at most {MAX_BORDERS} borders");
        ensure!(topology.links().len() < 30_000, "a lab takes fewer than 30,000 links");
        let border = |index: usize| Border {
            name: names[index].clone(),
            service: Dual::service(10 + index as u8),
            backbone: Dual::node(index),
            client_host: format!("client-{}", names[index]),
            client: Dual::client(index, 2),
        };
        let mut plan = Self {
            hosts: Vec::new(),
            links: Vec::new(),
            borders: topology.borders().map(border).collect(),
            origin: names[topology.origin()].clone(),
            origin_address: Dual::node(topology.origin()),
            vacant: Vec::new(),
        };
        plan.lay_backbone(topology, names);
        plan.lay_internet();
        Ok(plan)
    }

    pub fn border(&self, name: &str) -> Option<&Border> {
        self.borders.iter().find(|border| border.name == name)
    }

    /// `client` stands for the first border's clients.
    pub fn host_named<'a>(&'a self, name: &'a str) -> &'a str {
        self.borders.first().filter(|_| name == "client").map_or(name, |border| &border.client_host)
    }

    /// The hosts on which an Offramp node runs.
    pub fn nodes(&self) -> impl Iterator<Item = &str> {
        self.numbered_nodes().map(|(_, name)| name)
    }

    /// The same, each with its index in the topology.
    pub(crate) fn numbered_nodes(&self) -> impl Iterator<Item = (usize, &str)> {
        let names = self.borders.iter().map(|border| &border.name).chain([&self.origin]);
        let running = names.enumerate().filter(|(_, name)| !self.vacant.contains(name));
        running.map(|(index, name)| (index, name.as_str()))
    }

    /// Gives `node` a link to the Internet that no route uses yet, and returns it.
    pub(crate) fn add_uplink(&mut self, node: &str) -> Link {
        let far_interface = format!("spare{}", self.links.len());
        self.transfer_link(LinkKind::Exit, [(INTERNET, &far_interface), (node, SECOND_UPLINK)]);
        self.links[self.links.len() - 1].clone()
    }

    /// Leaves the routes to the anycast address to a routing daemon. The address itself must outlast them.
    pub(crate) fn announce_anycast(&mut self) {
        for host in &mut self.hosts {
            host.routes.retain(|route| route.to != Some(Dual::ANYCAST));
            for (interface, _) in
                host.addresses.iter_mut().filter(|(_, address)| *address == Dual::ANYCAST)
            {
                *interface = "lo".into();
            }
        }
    }

    /// The links between `node` and the Internet, whose end comes first.
    pub(crate) fn uplinks<'a>(&'a self, node: &'a str) -> impl Iterator<Item = &'a Link> {
        self.links
            .iter()
            .filter(move |link| link.kind == LinkKind::Exit && link.ends[1].host == node)
    }

    fn lay_backbone(&mut self, topology: &Topology, names: &[String]) {
        // An interface is named for the host at its other end, if that fits in 15 bytes.
        let towards = |node: usize| match &names[node] {
            name if name.len() <= 12 => format!("to-{name}"),
            _ => format!("to.{node}"),
        };
        for (index, name) in names.iter().enumerate() {
            self.host(name).addresses.push(("lo".into(), Dual::node(index)));
        }
        for &(a, b) in topology.links() {
            let ends: [(&str, &str); 2] = [(&names[a], &towards(b)), (&names[b], &towards(a))];
            self.transfer_link(LinkKind::Backbone, ends);
        }

        // The customer hangs off the last node, which is a router if there is any.
        let pop = names.len() - 1;
        self.access_link((&names[pop], "to-customer", Dual::customer(1)), CUSTOMER, Dual::CUSTOMER);
        let nodes = (0..=topology.origin()).map(|node| (node, Dual::node(node)));
        let services = self.borders.iter().map(|border| border.service).enumerate();
        let destinations: Vec<_> = nodes.chain(services).chain([(pop, Dual::CUSTOMER)]).collect();
        for (from, name) in names.iter().enumerate() {
            for &(to, address) in &destinations {
                let Some(link) = topology.first_link(from, to) else { continue };
                let far_end = usize::from(topology.links()[link].0 == from);
                let via = self.links[link].ends[far_end].address;
                let route =
                    Route { source: Some(Dual::node(from)), ..Route::new(Some(address), via) };
                self.host(name).routes.push(route);
            }
        }
    }

    fn lay_internet(&mut self) {
        for (index, border) in self.borders.clone().into_iter().enumerate() {
            let via = self.exit_link(&border.name, &format!("border{index}"));
            let from_clients = clients_interface(index);
            let router = (INTERNET, from_clients.as_str(), Dual::client(index, 1));
            self.access_link(router, &border.client_host, border.client);
            let addresses =
                [border.service, Dual::ANYCAST].map(|address| (PUBLIC_INTERFACE.into(), address));
            self.host(&border.name).addresses.extend(addresses);
            self.host(INTERNET).routes.extend([
                Route::new(Some(border.service), via),
                Route { arriving_on: Some(from_clients), ..Route::new(Some(Dual::ANYCAST), via) },
            ]);
        }
        // The Internet has no route to anything behind this link, so it is for output only.
        self.exit_link(&self.origin.clone(), "origin");
    }

    /// Gives `node` its way out to the Internet, and returns its address on that link.
    fn exit_link(&mut self, node: &str, far_interface: &str) -> Dual {
        let [gateway, near] = self
            .transfer_link(LinkKind::Exit, [(INTERNET, far_interface), (node, PUBLIC_INTERFACE)]);
        self.host(node).routes.push(Route::new(None, gateway));
        near
    }

    fn access_link(&mut self, router: (&str, &str, Dual), host: &str, address: Dual) {
        self.link(LinkKind::Access, [router, (host, "eth0", address)]);
        self.host(host).routes.push(Route::new(None, router.2));
    }

    fn transfer_link(&mut self, kind: LinkKind, [a, b]: [(&str, &str); 2]) -> [Dual; 2] {
        let addresses = [1, 2].map(|host| Dual::transfer(self.links.len(), host));
        self.link(kind, [(a.0, a.1, addresses[0]), (b.0, b.1, addresses[1])]);
        addresses
    }

    fn link(&mut self, kind: LinkKind, ends: [(&str, &str, Dual); 2]) {
        let ends = ends.map(|(host, interface, address)| End {
            host: self.host(host).name.clone(),
            interface: interface.into(),
            address,
        });
        self.links.push(Link { kind, ends });
    }

    fn host(&mut self, name: &str) -> &mut Host {
        let index = self.hosts.iter().position(|host| host.name == name).unwrap_or_else(|| {
            self.hosts.push(Host { name: name.into(), ..Host::default() });
            self.hosts.len() - 1
        });
        &mut self.hosts[index]
    }
}

/// The Internet's interface towards a border's clients.
pub fn clients_interface(border: usize) -> String {
    format!("clients{border}")
}

/// The nodes' names as a host, a file and a header can have them, and apart from the lab's own hosts.
fn host_names(topology: &Topology) -> Vec<String> {
    let mut taken: HashSet<String> =
        [INTERNET, CUSTOMER, "client", "origin-server", "directory"].map(String::from).into();
    let name = |name: &String| {
        let plain = |letter: char| {
            if letter.is_ascii_alphanumeric() || letter == '-' { letter } else { '_' }
        };
        let name =
            name.chars().take(40).map(plain).collect::<String>().replace("client-", "client_");
        let numbered = (2..).map(|number: usize| format!("{name}_{number}"));
        let mut candidates = [name.clone()].into_iter().chain(numbered);
        let free = candidates.find(|name| !name.is_empty() && taken.insert(name.clone()));
        free.unwrap_or_default()
    };
    topology.names().iter().map(name).collect()
}
