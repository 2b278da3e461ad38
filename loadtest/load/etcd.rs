//! The few calls of etcd's gRPC API that the benchmarks need.

use std::task::{Context as TaskContext, Poll, Waker};

use anyhow::{Context, Result, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Request, Uri};
use percent_encoding::percent_decode;
use prost::Message;
use tokio::net::TcpStream;

use super::client::Refusal;

/// Wide enough that flow control never costs a round trip.
const WINDOW_BYTES: u32 = 64 << 20;
/// A byte that says whether it is compressed, and its length.
const MESSAGE_PREFIX_BYTES: usize = 5;

/// Clones share one HTTP/2 connection.
#[derive(Clone)]
pub struct Etcd {
    sender: SendRequest<Bytes>,
    authority: Authority,
}

impl Etcd {
    pub async fn connect(host_and_port: &str) -> Result<Self> {
        let socket = TcpStream::connect(host_and_port).await?;
        socket.set_nodelay(true)?;
        let (sender, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .handshake(socket)
            .await?;
        tokio::spawn(connection);
        let etcd = Self { sender, authority: host_and_port.parse()? };
        // The handshake waits for no answer, so only a call shows who listens.
        etcd.member_and_leader().await?;
        Ok(etcd)
    }

    pub fn is_open(&self) -> bool {
        let readiness = self.sender.clone().poll_ready(&mut TaskContext::from_waker(Waker::noop()));
        !matches!(readiness, Poll::Ready(Err(_)))
    }

    /// Linearizable, since it does not ask for `serializable`.
    pub async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        let mut found: RangeResponse =
            self.call("/etcdserverpb.KV/Range", RangeRequest { key: key.clone() }).await?;
        Ok(found.kvs.pop().map(|pair| pair.value))
    }

    pub async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        self.call("/etcdserverpb.KV/Put", PutRequest { key: key.clone(), value: value.clone() })
            .await
    }

    /// Writes `new` if the key holds `old`, where `None` stands for no such key.
    pub async fn swap(&self, key: &Bytes, old: Option<Bytes>, new: &Bytes) -> Result<bool> {
        let (target, version) =
            if old.is_some() { (COMPARE_VALUE, None) } else { (COMPARE_VERSION, Some(0)) };
        let put = PutRequest { key: key.clone(), value: new.clone() };
        let request = TxnRequest {
            compare: Some(Compare { target, key: key.clone(), version, value: old }),
            success: Some(RequestOp { put: Some(put) }),
        };
        Ok(self.call::<TxnResponse>("/etcdserverpb.KV/Txn", request).await?.succeeded)
    }

    /// etcd has no increment, so this reads and swaps until it wins.
    pub async fn increment(&self, key: &Bytes) -> Result<()> {
        loop {
            let old = self.get(key).await?;
            let count: u64 = str::from_utf8(old.as_deref().unwrap_or(b"0"))?.parse()?;
            if self.swap(key, old, &count.wrapping_add(1).to_string().into()).await? {
                return Ok(());
            }
        }
    }

    /// The ids of this member and of its leader, which is 0 while there is none.
    pub async fn member_and_leader(&self) -> Result<(u64, u64)> {
        let status: StatusResponse = self.call("/etcdserverpb.Maintenance/Status", ()).await?;
        Ok((status.header.unwrap_or_default().member_id, status.leader))
    }

    /// Only the leader accepts this.
    pub async fn move_leader(&self, target_id: u64) -> Result<()> {
        self.call("/etcdserverpb.Maintenance/MoveLeader", MoveLeaderRequest { target_id }).await
    }

    async fn call<Response: Message + Default>(
        &self,
        method: &'static str,
        message: impl Message,
    ) -> Result<Response> {
        let length = message.encoded_len();
        let mut body = BytesMut::with_capacity(MESSAGE_PREFIX_BYTES + length);
        body.put_u8(0);
        body.put_u32(length as u32);
        message.encode(&mut body)?;
        let uri = Uri::builder().scheme(Scheme::HTTP).authority(self.authority.clone());
        let request = Request::post(uri.path_and_query(PathAndQuery::from_static(method)).build()?)
            .header(http::header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(http::header::TE, HeaderValue::from_static("trailers"))
            .body(())?;
        let (response, mut stream) =
            self.sender.clone().ready().await?.send_request(request, false)?;
        stream.send_data(body.freeze(), true)?;

        let (head, mut stream) = response.await?.into_parts();
        let mut reply = BytesMut::new();
        while let Some(chunk) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
            ensure!(reply.len() < WINDOW_BYTES as usize, "the reply is too long");
        }
        // A call that fails at once has its status in the head.
        check_status(&stream.trailers().await?.unwrap_or(head.headers))?;
        ensure!(reply.len() >= MESSAGE_PREFIX_BYTES, "the reply is cut short");
        Ok(Response::decode(reply.freeze().slice(MESSAGE_PREFIX_BYTES..))?)
    }
}

fn check_status(headers: &HeaderMap) -> Result<()> {
    if headers.get("grpc-status").context("the reply is not gRPC")? == "0" {
        return Ok(());
    }
    let message = headers.get("grpc-message").map_or(&b"etcd refused"[..], HeaderValue::as_bytes);
    Err(Refusal(percent_decode(message).decode_utf8_lossy().into()).into())
}

// The messages of etcd's rpc.proto, with only the fields that are used.

const COMPARE_VERSION: i32 = 0;
const COMPARE_VALUE: i32 = 3;

#[derive(Message)]
struct RangeRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    kvs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

#[derive(Message)]
struct PutRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Message)]
struct TxnRequest {
    #[prost(message, optional, tag = "1")]
    compare: Option<Compare>,
    #[prost(message, optional, tag = "2")]
    success: Option<RequestOp>,
}

#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "bytes", tag = "3")]
    key: Bytes,
    #[prost(int64, optional, tag = "4")]
    version: Option<i64>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    value: Option<Bytes>,
}

#[derive(Message)]
struct RequestOp {
    #[prost(message, optional, tag = "2")]
    put: Option<PutRequest>,
}

#[derive(Message)]
struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<ResponseHeader>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Message)]
struct ResponseHeader {
    #[prost(uint64, tag = "2")]
    member_id: u64,
}

#[derive(Message)]
struct MoveLeaderRequest {
    #[prost(uint64, tag = "1")]
    target_id: u64,
}
