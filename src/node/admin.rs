//! The operator's connection to one site.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::{timeout, timeout_at};

use crate::plan::SiteId;
use crate::protocol::ids::{Incarnation, Uid};
use crate::protocol::message::{EnlistStatus, Message, SiteMessage};
use crate::protocol::reconfig::catalog::Group;
use crate::transport::channel::Channel;
use crate::transport::dial::{NotServed, dial};
use crate::transport::local::Local;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;
use crate::transport::wire::{Frame, Status};
use crate::usage::Usage;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// For a measurement to reach the farthest sidecar and come back.
const MEASURING_MARGIN: Duration = Duration::from_secs(2);

pub struct SiteControl {
    channel: Channel,
    /// How long the latest request took.
    pub round_trip: Duration,
    /// As of the latest status: the site or one of its inbound peers could not follow a change of plan.
    pub sees_older_release: bool,
    /// As of the latest status: how much more its disk takes.
    pub room_bytes: Option<u64>,
    pub waits_to_stop: bool,
}

impl SiteControl {
    pub async fn connect(network: &Network, group: &Group, site: SiteId) -> Result<Self> {
        let local = Local::new(network.clone(), Role::Admin, group, Incarnation(rand::random()));
        let is_answer =
            |result: &Result<Channel>| result.as_ref().err().is_none_or(|it| it.is::<NotServed>());
        // A name often has an IPv6 and an IPv4 address, of which only one is served.
        let mut first = Box::pin(dial(&local, site, 0));
        let mut second = Box::pin(dial(&local, site, 1));
        let channel = tokio::select! {
            result = &mut first => if is_answer(&result) { result } else { second.await },
            result = &mut second => if is_answer(&result) { result } else { first.await },
        }?;
        let sees_older_release = channel.version() == 1;
        Ok(Self {
            channel,
            round_trip: Duration::ZERO,
            sees_older_release,
            room_bytes: None,
            waits_to_stop: false,
        })
    }

    pub async fn status(&mut self) -> Result<Status> {
        self.ask(&Frame::Inquire).await
    }

    /// Starts rebuilding the site if it is blank.
    pub async fn rebuild(&mut self) -> Result<Status> {
        self.ask(&Frame::Rebuild).await
    }

    /// Returns once the site has heard it.
    pub async fn report_backup(&mut self) -> Result<()> {
        self.channel.sender().send(&Frame::BackedUp);
        self.status().await.map(drop)
    }

    /// Lets that run of the site vote if it is blank. `None` only asks.
    pub async fn enlist(&mut self, run: Option<Incarnation>) -> Result<EnlistStatus> {
        ensure!(self.channel.version() > 1, "the site runs an older release; upgrade it first");
        let request = Frame::Protocol(Message::Site(Uid::default(), SiteMessage::Enlist(run)));
        self.exchange(&request, |frame| match frame {
            Frame::Protocol(Message::Site(_, SiteMessage::Enlisted(status))) => Some(status),
            _ => None,
        })
        .await
    }

    /// Hands over what each of the site's sidecars sees in that time, and then the site's own links.
    pub async fn measure(&mut self, seconds: u32, mut hear: impl FnMut(Usage)) -> Result<()> {
        let pick = |frame| if let Frame::Usage(usage) = frame { Some(*usage) } else { None };
        self.channel.sender().send(&Frame::Measure { seconds });
        let end =
            tokio::time::Instant::now() + Duration::from_secs(seconds.into()) + MEASURING_MARGIN;
        while let Ok(delivery) = timeout_at(end, self.channel.receive()).await {
            delivery?.frames.into_iter().filter_map(pick).for_each(&mut hear);
        }
        let own = |frame| pick(frame).filter(|usage| usage.traffic.is_none());
        self.exchange(&Frame::Measure { seconds: 0 }, own).await.map(hear)
    }

    async fn ask(&mut self, request: &Frame) -> Result<Status> {
        self.exchange(request, |frame| match frame {
            Frame::Status(status) => Some(status),
            _ => None,
        })
        .await
    }

    async fn exchange<T>(
        &mut self,
        request: &Frame,
        pick: impl Fn(Frame) -> Option<T>,
    ) -> Result<T> {
        let began = Instant::now();
        self.channel.sender().send(request);
        let answer = async {
            loop {
                for frame in self.channel.receive().await?.frames {
                    if let Frame::Heartbeat(heartbeat) = &frame {
                        self.sees_older_release = heartbeat.outdated_peers > 0;
                        self.room_bytes = Some(heartbeat.room_bytes);
                    }
                    self.waits_to_stop |= frame == Frame::WaitsToStop;
                    if let Some(answer) = pick(frame) {
                        return anyhow::Ok(answer);
                    }
                }
            }
        };
        let answer =
            timeout(ANSWER_TIMEOUT, answer).await.context("the site does not answer")??;
        self.round_trip = began.elapsed();
        Ok(answer)
    }
}
