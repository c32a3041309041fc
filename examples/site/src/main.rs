//! An `iocd` with a site's own routines, device support and record type. `docs/extending.md` is its guide.

mod card;
mod peak;
mod routines;

use rtioc::Application;
use rtioc::db::Builder;
use rtioc::rt::alloc_guard::CountingAllocator;

/// Lets `rtAllocationsShow` catch code that allocates on a real-time thread.
#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

fn main() {
    routines::register();
    Application::default().support(card::register).support(Builder::add_record_type::<peak::Peak>).iocd()
}
