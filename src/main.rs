fn main() -> std::process::ExitCode {
    anabranch::cli::main()
}
