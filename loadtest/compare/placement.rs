//! Where etcd and Redis serve the worst of some regions best.

use std::time::Duration;

use pando::plan::region::Region;
use pando::rtt::RttTable;

/// The built-in table, which has every pair.
pub struct Network(RttTable);

/// Three regions, since etcd has to outlive one too. The first is the leader's.
pub type Members = [Region; 3];

impl Network {
    pub fn built_in() -> Self {
        Self(RttTable::built_in())
    }

    pub fn one_way_ms(&self, a: &Region, b: &Region) -> f64 {
        if a == b { 0.0 } else { self.0.one_way_ms(a, b).expect("the table has every pair") }
    }

    pub fn round_trip_ms(&self, a: &Region, b: &Region) -> f64 {
        2.0 * self.one_way_ms(a, b)
    }

    pub fn delay(&self, a: &Region, b: &Region) -> Duration {
        Duration::from_secs_f64(self.one_way_ms(a, b) / 1000.0)
    }

    /// The member that a client had best ask, and its read's time: to the member, on to the leader,
    /// and from there to a quorum.
    pub fn etcd_read(&self, members: &Members, client: &Region) -> (usize, f64) {
        let to_leader = members.each_ref().map(|member| self.round_trip_ms(member, &members[0]));
        let quorum_ms = to_leader[1].min(to_leader[2]);
        let read_ms =
            |at: usize| self.round_trip_ms(client, &members[at]) + to_leader[at] + quorum_ms;
        let best = least(0..members.len(), |at| read_ms(*at));
        (best, read_ms(best))
    }

    pub fn best_for_etcd(&self, clients: &[Region]) -> Members {
        let (regions, mut candidates) = (self.0.regions(), Vec::new());
        for (position, first) in regions.iter().enumerate() {
            for second in &regions[..position] {
                let leaders = regions.iter().filter(|leader| ![first, second].contains(leader));
                candidates.extend(leaders.map(|leader| [leader, first, second].map(Region::clone)));
            }
        }
        least(candidates, |members| {
            let reads = clients.iter().map(|client| self.etcd_read(members, client).1);
            let spread: f64 = members.iter().map(|it| self.round_trip_ms(it, &members[0])).sum();
            (worst_then_sum(reads), spread)
        })
    }

    pub fn best_for_one_node(&self, clients: &[Region]) -> Region {
        least(self.0.regions().iter().cloned(), |node| {
            worst_then_sum(clients.iter().map(|client| self.round_trip_ms(client, node)))
        })
    }
}

fn worst_then_sum(times: impl Iterator<Item = f64>) -> (f64, f64) {
    times.fold((0.0, 0.0), |(worst, sum), time| (time.max(worst), sum + time))
}

fn least<T, Cost: PartialOrd>(items: impl IntoIterator<Item = T>, cost: impl Fn(&T) -> Cost) -> T {
    let least =
        items.into_iter().reduce(|best, next| if cost(&next) < cost(&best) { next } else { best });
    least.expect("there is a candidate")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn etcd_gets_a_central_leader_with_a_near_follower() {
        let clients = ["eastus", "westeurope", "japanwest"].map(|name| name.parse().unwrap());
        let network = Network::built_in();
        let members = network.best_for_etcd(&clients);
        let names = members.each_ref().map(Region::as_str);
        assert_eq!(names, ["centralus", "northcentralus", "eastus"]);
        // 143 ms from Japan to the leader, and 15 ms from there to northcentralus.
        assert_eq!(network.etcd_read(&members, &clients[2]), (0, 158.0));
    }
}
