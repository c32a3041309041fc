//! The IOC.

use rtioc::rt::alloc_guard::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

fn main() {
    rtioc::Application::default().iocd()
}
