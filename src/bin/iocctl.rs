//! The operator's tool.

fn main() -> std::process::ExitCode {
    rtioc::Application::default().iocctl()
}
