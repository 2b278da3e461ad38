//! The operator's connection to one site.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::timeout;

use crate::plan::SiteId;
use crate::transport::wire::{Frame, Status};
use crate::transport::{Channel, Local, Network, Role, dial};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub struct SiteControl {
    channel: Channel,
    /// How long the latest request took.
    pub round_trip: Duration,
}

impl SiteControl {
    pub async fn connect(network: Network, site: SiteId) -> Result<Self> {
        let local = Local::new(network, Role::Admin);
        // A name often has an IPv6 and an IPv4 address, of which only one is served.
        let (mut first, mut second) =
            (Box::pin(dial(&local, site, 0)), Box::pin(dial(&local, site, 1)));
        let channel = tokio::select! {
            result = &mut first => if result.is_ok() { result } else { second.await },
            result = &mut second => if result.is_ok() { result } else { first.await },
        }?;
        Ok(Self { channel, round_trip: Duration::ZERO })
    }

    pub async fn status(&mut self) -> Result<Status> {
        self.ask(&Frame::Inquire).await
    }

    /// Starts rebuilding the site if it is blank.
    pub async fn rebuild(&mut self) -> Result<Status> {
        self.ask(&Frame::Rebuild).await
    }

    async fn ask(&mut self, request: &Frame) -> Result<Status> {
        let began = Instant::now();
        self.channel.sender().send(request);
        let answer = async {
            loop {
                for frame in self.channel.receive().await?.frames {
                    if let Frame::Status(status) = frame {
                        return anyhow::Ok(status);
                    }
                }
            }
        };
        let status =
            timeout(ANSWER_TIMEOUT, answer).await.context("the site does not answer")??;
        self.round_trip = began.elapsed();
        Ok(status)
    }
}
