//! A flag for each thing that a scheme can have a build prepare.

use std::collections::BTreeMap;

use cbpir_builder::preparers;
use cbpir_core::schemes::Preparer;
use clap::{Arg, ArgAction, ArgMatches, Command};

/// The preparations that the user has turned on or off, by their nouns.
pub(crate) struct PrepareArgs(pub(crate) BTreeMap<String, bool>);

/// The flag that asks for the opposite of the default, such as `hint` or `no-packing`.
fn flag(preparer: &dyn Preparer) -> String {
    let prefix = if preparer.is_default() { "no-" } else { "" };
    format!("{prefix}{}", preparer.noun())
}

impl clap::Args for PrepareArgs {
    fn augment_args(command: Command) -> Command {
        command.args(preparers().map(|(_, preparer)| {
            Arg::new(flag(preparer))
                .long(flag(preparer))
                .action(ArgAction::SetTrue)
                .help(preparer.flag_help())
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for PrepareArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = preparers().filter(|&(_, preparer)| matches.get_flag(&flag(preparer)));
        let choices = given.map(|(_, preparer)| (preparer.noun().into(), !preparer.is_default()));
        Ok(Self(choices.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}
