import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { parquetWriteBuffer } from "hyparquet-writer";
import { describe, expect, test } from "vitest";
import { InputError } from "../../../src/core/errors.js";
import type { Reading } from "../../../src/data/documents/document.js";
import { readDocuments } from "../../../src/data/documents/read.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

function read(name: string, content: string | Uint8Array, bytes = 1e6, seed = 0): Promise<Reading> {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  return readDocuments(path, "data.calibration", { bytes, seed });
}

function parquet(name: string, data: (string | null)[]): Uint8Array {
  return new Uint8Array(parquetWriteBuffer({ columnData: [{ name, data, type: "STRING" }], rowGroupSize: 500 }));
}

function texts({ documents }: Reading): string[] {
  return documents.flatMap((document) => ("text" in document ? document.text : []));
}

describe("formats", () => {
  test("plain text is one document, whichever system saved it", async () => {
    expect(texts(await read("a.txt", Buffer.from("\uFEFFone\r\n\r\ntwo", "utf16le")))).toEqual(["one\n\ntwo"]);
  });

  test("JSON Lines may have a byte-order mark, blank lines, CRLF and null text", async () => {
    const reading = await read("a.jsonl", '\uFEFF{"text": "a"}\r\n\r\n \n{"text": null}\n{"id": 1, "text": "b\u2028"}');
    expect([texts(reading), reading.skipped, reading.fraction]).toEqual([["a", "b\u2028"], 1, 1]);
  });

  test("messages keep the fields that templates read", async () => {
    const line = JSON.stringify({ messages: [{ role: "assistant", content: null, name: null, tool_calls: [{}] }] });
    const [document] = (await read("a.jsonl", line)).documents;
    expect(document).toHaveProperty("messages", [{ role: "assistant", content: "", tool_calls: [{}] }]);
  });

  test("Parquet is known by its first bytes", async () => {
    const reading = await read("train-00000", parquet("text", ["a", null, "é"]));
    expect([texts(reading), reading.skipped, reading.fraction]).toEqual([["a", "é"], 1, 1]);
  });
});

describe("the same documents come from", () => {
  const clean = ['café, "a";\n\tb', "two"];
  const records = clean.map((text, id) => ({ id, text }));
  const lines = (field: string) => clean.map((text) => JSON.stringify({ [field]: text })).join("\n");
  const table = (delimiter: string) =>
    `id,Text\n0,"CELL"\n,\n\n1,two\n2,\n`.replaceAll(",", delimiter).replace("CELL", clean[0].replaceAll('"', '""'));

  test.each<[string, string | Uint8Array]>([
    ["array.json", `\uFEFF\n${JSON.stringify(records, null, "\t")}`],
    ["array.jsonl", JSON.stringify(records)],
    ["strings.json", JSON.stringify(clean)],
    ["utf-16.json", Buffer.from(`\uFEFF${JSON.stringify(records)}`, "utf16le")],
    ["a.JSONL.GZ", gzipSync(lines("text"))],
    [
      "two-members.json.gz",
      Buffer.concat([lines("text").slice(0, 9), lines("text").slice(9)].map((part) => gzipSync(part))),
    ],
    ["joined.jsonl", lines("text").replace(/^/gm, "\uFEFF")],
    ["content.jsonl", lines("content")],
    ["prompt.jsonl", lines("prompt")],
    ["content.parquet", parquet("content", clean)],
    ["excel.csv", `\uFEFF${table(",").replaceAll("\n", "\r\n")}`],
    ["semicolons.csv", `sep=;\n${table(";")}`],
    ["declared.csv", `sep=;\n${table(";").replace("id", "id, or name, or key")}`],
    ["utf-16.tsv", Buffer.from(`\uFEFF${table("\t")}`, "utf16le")],
    ["spaced.csv", table(", ")],
    ["a.csv.gz", gzipSync(table(","))],
  ])("%s", async (name, content) => {
    expect(texts(await read(name, content))).toEqual(clean);
  });

  test("a table of one column, whose cells need no quotes", async () => {
    expect(texts(await read("a.csv", 'text\na, b; c\n"Hi," she said'))).toEqual(["a, b; c", '"Hi," she said']);
  });
});

describe("a conversation may be written", () => {
  const chat = [
    { role: "system", content: "Be brief." },
    { role: "user", content: "Add.\n\n1, 2" },
    { role: "assistant", content: "3" },
  ];
  const [system, question] = chat.map(({ content }) => content);
  const shared = [
    { from: "human", value: question },
    { from: "gpt", value: "3" },
  ];

  test.each([
    ["as Alpaca's", { system, instruction: "Add.", input: "1, 2", output: "3" }],
    ["as Dolly's", { system, instruction: "Add.", context: "1, 2", response: "3" }],
    ["as ShareGPT's", { system, conversations: shared }],
    ["as a prompt and a response", { system, prompt: question, response: "3" }],
    ["as turns of a prompt and a completion", { prompt: chat.slice(0, 2), completion: chat.slice(2) }],
    ["in parts", { messages: chat.map(({ role, content }) => ({ role, content: [{ type: "text", text: content }] })) }],
  ])("%s", async (_, record) => {
    expect((await read("a.jsonl", JSON.stringify(record))).documents[0]).toHaveProperty("messages", chat);
  });

  test("as JSON in a cell", async () => {
    const { documents } = await read("a.csv", `id,messages\n1,"${JSON.stringify(chat).replaceAll('"', '""')}"`);
    expect(documents[0]).toHaveProperty("messages", chat);
  });

  test("as a prompt whose response is an empty cell", async () => {
    const { documents } = await read("a.csv", "prompt,response\nAdd.,");
    expect(documents[0]).toHaveProperty("messages", [{ role: "user", content: "Add." }]);
  });

  test("over several columns of Parquet", async () => {
    const columnData = Object.entries({ system, instruction: "Add.", input: "1, 2", output: "3" }).map(
      ([name, cell]) => ({ name, data: [cell] }),
    );
    const { documents } = await read("a.parquet", new Uint8Array(parquetWriteBuffer({ columnData })));
    expect(documents[0]).toHaveProperty("messages", chat);
  });
});

describe("refusals", () => {
  const cases: [string, string | Uint8Array, RegExp][] = [
    ["empty.txt", "", /is empty. Set data.calibration/],
    ["blank.txt", "\n \r\n\t\n", /has no text/],
    ["blank.jsonl", '\n\n{"text": ""}\n', /has no text/],
    ["blank.parquet", parquet("text", ["", null]), /has no text/],
    ["image.png", Buffer.from([0x89, 0x50, 0x4e, 0x47, 0, 0, 0, 13]), /binary/],
    ["cut.jsonl.gz", gzipSync('{"text": "a"}').subarray(0, -9), /cut off or damaged gzip.*again/],
    ["a.parquet.gz", gzipSync(parquet("text", ["a"])), /Parquet within gzip/],
    ["book.xlsx", "PK\x03\x04", /save the sheet as CSV/],
    ["old.csv", Buffer.from("text\ncafé\n", "latin1"), /line 2.*Windows-1252/],
    ["pointer.parquet", "version https://git-lfs.github.com/spec/v1\n", /git lfs pull/],
    ["title.csv", "My data\ntext\na\n", /header row.*found: "My data"/],
    ["ragged.csv", "id,text\n1,a\n2,b, and c\n", /row 3 has 3 cells, and the header 2.*in quotes/],
    ["gaps.csv", "\nid,text\n\n,\n1,a,b\n", /row 5 has 3 cells/],
    ["page.jsonl", "<!DOCTYPE html>\n<html>", /is a web page/],
    ["a.txt.bz2", "BZh91AY&SY", /bzip2. Unpack/],
    ["open.csv", 'id,text\n1,"a\n2,b\n', /not valid CSV.*Quote Not Closed/],
    ["cut.json", '[{"text": "a"}, {"te', /starts a JSON array, but is not valid JSON/],
    ["none.json", "[]", /has no text/],
    ["broken.jsonl", '{"text": "a"}\n\n{"text": ', /broken.jsonl, line 3 is not valid JSON/],
    ["fields.jsonl", '{"body": "a", "id": 1}', /line 1 has no "text" or "messages" field \(found: "body", "id"\)/],
    ["number.jsonl", '{"text": 1}', /"text" is not a string/],
    ["string.jsonl", '"a"', /is not an object/],
    ["turns.jsonl", '{"messages": [{"who": "human", "value": "a"}]}', /message 1 needs.*found: who, value/],
    ["fields.parquet", parquet("body", ["a"]), /found: "body"/],
    ["cut.parquet", parquet("text", ["a"]).subarray(0, 30), /as Parquet.*cut off/],
  ];
  test.each(cases)("%s", async (name, content, message) => {
    const reading = read(name, content);
    await expect(reading).rejects.toThrow(InputError);
    await expect(reading).rejects.toThrow(message);
  });

  test("a missing file and a folder", async () => {
    const limit = { bytes: 1e6, seed: 0 };
    await expect(readDocuments(join(scratch(), "a.txt"), "data.evaluation", limit)).rejects.toThrow(
      /does not exist. Set data.evaluation/,
    );
    await expect(readDocuments(scratch(), "data.evaluation", limit)).rejects.toThrow(/is a folder/);
  });
});

describe("past the size limit", () => {
  const lines = Array.from({ length: 10_000 }, (_, i) => `第${i}行 🌍🌍🌍`);

  test.each([
    ["a.txt", lines.join(" ")],
    ["a.jsonl", lines.map((text) => JSON.stringify({ text })).join("\n")],
    ["a.parquet", parquet("text", lines)],
    ["a.json", JSON.stringify(lines)],
    ["a.csv", ["text", ...lines].join("\n")],
  ])("a seeded part of %s is read, from all over it", async (name, content) => {
    const [first, again, other] = await Promise.all([0, 0, 1].map((seed) => read(name, content, 20_000, seed)));
    const numbers = [
      ...texts(first)
        .join("|")
        .matchAll(/第(\d+)行/g),
    ].map((match) => Number(match[1]));
    expect(first.fraction).toBeLessThan(0.15);
    expect(numbers.length / lines.length).toBeCloseTo(first.fraction, 1);
    expect(new Set(numbers).size).toBe(numbers.length);
    expect(new Set(numbers.map((number) => Math.floor(number / 500))).size).toBe(20);
    expect(texts(again)).toEqual(texts(first));
    expect(texts(other)).not.toEqual(texts(first));
  });

  test("lines longer than a part are read whole, and once", async () => {
    const long = ["a", "b", "c"].map((letter) => letter.repeat(5000));
    const found = texts(await read("a.jsonl", long.map((text) => JSON.stringify({ text })).join("\n"), 10_000));
    expect(found).toContain(long[0]);
    expect(found).toEqual(long.filter((text) => found.includes(text)));
  });

  test.each(["a.txt", "a.jsonl"])("gzip gives the same parts of %s", async (name) => {
    const content = `${lines.map((text) => JSON.stringify({ text })).join("\n")}\n`.repeat(3);
    expect(texts(await read(`${name}.gz`, gzipSync(content), 20_000))).toEqual(
      texts(await read(name, content, 20_000)),
    );
  });

  test("UTF-16 is refused", async () => {
    await expect(read("a.txt", Buffer.from(`\uFEFF${lines}`, "utf16le"), 1000)).rejects.toThrow(/Save it as UTF-8/);
  });
});
