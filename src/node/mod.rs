//! Joins the protocol to the transport, the disk and the clock.
//!
//! A [`front_end::FrontEndNode`] runs in a sidecar or an operator's command, and a
//! [`site::SiteNode`] in a site. Each feeds its state machines their events, and sends what they
//! output. No rule of the protocol lives here.

pub mod admin;
mod driver;
mod event_counters;
pub mod front_end;
mod gauges;
pub mod quota;
pub mod site;
