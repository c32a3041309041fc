//! What clients may ask for. One that passes a limit of its own loses its connection.

/// Clients at once; fewer if the process may not have that many descriptors.
pub const CLIENTS: usize = 16_384;
/// Channels of one client, and likewise its subscriptions.
pub const PER_CLIENT: usize = 500_000;
/// Channels of all clients together, and likewise their subscriptions. More are refused one by one.
pub const IN_ALL: usize = 4_000_000;
/// One value in either direction. A put is also limited to what the client's largest channel could hold as text.
pub const MESSAGE_BYTES: usize = 1 << 30;
/// A value that is padded with zeros, because its client asks for more elements than the field can hold.
pub const PADDED_BYTES: u64 = 16 << 20;
/// A user's or a host's name.
pub const NAME_BYTES: usize = 512;
/// Put-callbacks of one client that wait for processing to end.
pub const WAITING_PUTS: usize = 16_384;
/// The values of one client's waiting put-callbacks. Once they take more, its further ones fail.
pub const WAITING_PUT_BYTES: usize = 256 << 20;

/// About what a channel, a subscription or an operation costs.
pub const ITEM_BYTES: usize = 256;

/// Puts of one client that the database has not yet looked at. With more, its requests wait.
pub const QUEUED_PUTS: usize = 1024;
/// Likewise, for their values.
pub const QUEUED_PUT_BYTES: usize = 1 << 20;
/// Unsent replies of one client. With more, its requests wait and its events queue.
pub const UNSENT_BYTES: usize = 256 << 10;
/// Queued events of one client. With more, each subscription keeps only its newest.
pub const QUEUED_EVENTS: usize = 4096;
