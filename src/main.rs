fn main() -> std::process::ExitCode {
    capgate::main()
}
