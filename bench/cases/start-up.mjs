/** The commands that should answer at once, beside Node with nothing to do. */
import { smolLM2 } from "../inputs.mjs";
import { measure, median, mtcli } from "../processes.mjs";

const COMMANDS = [
  ["`node -e 0`", [process.execPath, "-e", "0"]],
  ["`mtcli --help`", mtcli("--help"), 0.3],
  ["`mtcli inspect`", mtcli("inspect", smolLM2), 0.5],
];

export default async function startUp({ smoke }) {
  const [rows, failures] = [[["", "time, s"]], []];
  for (const [name, command, most] of COMMANDS) {
    const times = [];
    while (times.length < (smoke ? 1 : 7)) times.push((await measure(name, command)).seconds);
    rows.push([name, median(times).toFixed(2)]);
    if (median(times) > most) failures.push(`${name} takes more than ${most} s`);
  }
  return { title: "Start-up", rows, failures };
}
