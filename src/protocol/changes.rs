//! Requests and results about changes and migrations.

results! {
    /// Why an instance cannot take a changed template.
    pub struct Reason {
        /// The node in the way, if it is one.
        pub node: Option<String>,
        /// What stands in the way, and what would make the change possible.
        pub message: String,
    }
}
