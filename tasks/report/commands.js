// Commands that the reader can copy. `config` is the name of the config file, or null for the default.

const FINDINGS = {
  real: "A fault, which is never learnt from:",
  expected: "No fault, and nor are later ones like it:",
  "new-normal": "A level that is here to stay:",
  "false-alarm": "No fault; only a label:",
};

/** As one word of a POSIX shell. */
const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;
const configFlag = (config) => (config === null ? "" : ` -c ${/^[\w.-]+$/.test(config) ? config : quoted(config)}`);

function commandLine(text) {
  const code = element("code", {}, text);
  const button = element("button", { type: "button" }, "Copy");
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch { // a page that is served without HTTPS has no clipboard
      getSelection().selectAllChildren(code);
      button.textContent = "Selected";
    }
  };
  return element("div", { className: "command" }, code, button);
}

function explainCommand(unit, run, config) {
  const flags = `--run ${run}${configFlag(config)}`;
  return commandLine(`ivflow explain ${unit.startsWith("-") ? `${flags} -- ${quoted(unit)}` : `${quoted(unit)} ${flags}`}`);
}

/** `id` is that of an incident or of an event. */
function markCommands(id, config, isMarked) {
  return element("details", { className: "mark" },
    element("summary", {}, isMarked ? "Change the mark" : "Mark it"),
    element("p", { className: "quiet" }, "Run one of these in the monitor's folder."),
    ...Object.entries(FINDINGS).flatMap(([finding, meaning]) => (
      [element("p", {}, meaning), commandLine(`ivflow mark ${id} ${finding}${configFlag(config)}`)])));
}

/** What a person or the baseline has found an incident to be. */
function findingTags({ mark, new_level: isNewLevel }) {
  return [isNewLevel && "new level", mark && `marked ${mark}`].filter(Boolean).map((text) => tag("change", text));
}
