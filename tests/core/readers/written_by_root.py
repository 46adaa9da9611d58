"""Run by ROOT's Python: writes files in the ways that ROOT offers, and what ROOT then reads of them as JSON."""

import json
import subprocess
from pathlib import Path

import ROOT

ROOT.TH1.AddDirectory(False)

ROOT.gInterpreter.Declare(r"""
#include <ROOT/RNTupleModel.hxx>
#include <ROOT/RNTupleReader.hxx>
#include <ROOT/RNTupleWriter.hxx>
#include <TTreeFormula.h>
using namespace ROOT::Experimental;

// Each leaf type as a number and as a counted list, in many small baskets. `more` adds branches before the filling.
struct Filler {
  TTree *tree; int n; Long64_t event; float x; std::vector<float> v; std::vector<bool> flags; char text[9];
  std::map<char, std::array<Long64_t, 8>> store;
  Filler(const char *name, std::string more, int first = 0) : tree(new TTree(name, "")), event(first) {
    if (more.find("no_offsets") != more.npos) {
      ROOT::TIOFeatures features; features.Set(ROOT::Experimental::EIOFeatures::kGenerateOffsetMap);
      tree->SetIOFeatures(features);
    }
    tree->Branch("n", &n, "n/I"); tree->Branch("event", &event, "event/L"); tree->Branch("x", &x, "x/F", 200);
    for (char c : std::string("OBbSsIiLlGgFD")) {
      tree->Branch(Form("one_%c", c), &store[c], Form("one_%c/%c", c, c), 300);
      tree->Branch(Form("list_%c", c), &store[c], Form("list_%c[n]/%c", c, c), 300);
    }
    if (more.find("odd_leaves") != more.npos) {
      tree->Branch("fixed", &store['F'], "fixed[3]/F"); tree->Branch("single", &store['F'], "single[1]/F");
      tree->Branch("half", &store['F'], "half/f"); tree->Branch("ranged", &store['D'], "ranged/d[-9,9,12]");
      tree->Branch("halves", &store['F'], "halves[n]/f[0,0,8]"); tree->Branch("text", text, "text/C");
    }
    if (more.find("leaf_list") != more.npos) tree->Branch("pair", &store['F'], "a/F:b/F");
    if (more.find("vectors") != more.npos) { tree->Branch("v", &v, 300); tree->Branch("flags", &flags); }
  }
  template <class T> void draw(char c) {
    auto values = reinterpret_cast<T *>(&store[c]);
    for (int i = 0; i < 8; ++i)
      values[i] = std::is_floating_point_v<T> ? T(gRandom->Gaus()) : std::is_same_v<T, bool> ? T(gRandom->Integer(2))
        : T(gRandom->Integer(-1) * 0x9E3779B97F4A7C15ull);
  }
  void fill(int entries) {
    for (int i = 0; i < entries; ++i, ++event) {
      n = gRandom->Integer(5); x = event + 0.5; v.assign(n, x); flags.assign(n, i % 2); sprintf(text, "t%d", i);
      draw<bool>('O'); draw<char>('B'); draw<char>('b'); draw<short>('S'); draw<short>('s'); draw<int>('I');
      draw<int>('i'); for (char c : {'L', 'l', 'G', 'g'}) draw<long>(c); draw<float>('F'); draw<double>('D');
      tree->Fill();
    }
  }
};

std::vector<std::vector<double>> drawn(TTree *tree, const char *name) {
  TTreeFormula formula("f", name, tree); std::vector<std::vector<double>> rows(tree->GetEntries());
  for (std::size_t entry = 0; entry < rows.size(); ++entry) {
    tree->LoadTree(entry);
    auto leaf = tree->GetLeaf(name);  // a formula misreads lists of these two types
    if (leaf && (leaf->InheritsFrom("TLeafB") || leaf->InheritsFrom("TLeafF16"))) {
      leaf->GetBranch()->GetEntry(entry);
      for (int i = 0; i < leaf->GetLen(); ++i) rows[entry].push_back(leaf->GetValue(i));
      continue;
    }
    for (int i = 0, count = formula.GetNdata(); i < count; ++i) rows[entry].push_back(formula.EvalInstance(i));
  }
  return rows;
}

void ntuple(const char *path, int late_from) {
  auto model = RNTupleModel::Create();
  model->MakeField<float>("x"); model->MakeField<std::vector<short>>("v");
  auto writer = RNTupleWriter::Recreate(std::move(model), "Events", path);
  for (int i = 0; i < 150; ++i) {
    if (i == late_from) {
      auto updater = writer->CreateModelUpdater(); updater->BeginUpdate();
      updater->MakeField<float>("late"); updater->MakeField<std::vector<int>>("late_list");
      updater->MakeField<std::array<float, 2>>("late_pair"); updater->CommitUpdate();
    }
    auto entry = writer->CreateEntry();
    *entry->GetPtr<float>("x") = i; entry->GetPtr<std::vector<short>>("v")->assign(i % 3, i);
    if (i >= late_from) {
      *entry->GetPtr<float>("late") = i; entry->GetPtr<std::vector<int>>("late_list")->assign(i % 4, i);
      *entry->GetPtr<std::array<float, 2>>("late_pair") = {1.f * i, -1.f * i};
    }
    writer->Fill(*entry);
    if (i % 40 == 39) writer->CommitCluster();
  }
}

std::map<std::string, std::vector<std::vector<double>>> viewed(const char *path) {
  auto reader = RNTupleReader::Open("Events", path); std::map<std::string, std::vector<std::vector<double>>> found;
  auto x = reader->GetView<float>("x"); auto late = reader->GetView<float>("late");
  auto v = reader->GetView<std::vector<short>>("v"); auto list = reader->GetView<std::vector<int>>("late_list");
  auto pair = reader->GetView<std::array<float, 2>>("late_pair");
  for (auto i : reader->GetEntryRange()) {
    found["x"].push_back({x(i)}); found["late"].push_back({late(i)}); found["v"].emplace_back(v(i).begin(), v(i).end());
    found["late_list"].emplace_back(list(i).begin(), list(i).end());
    found["late_pair"].push_back({pair(i)[0], pair(i)[1]});
  }
  return found;
}
""")


def write(name, more="", compression=505, before=None, after=None):
    with ROOT.TFile(f"{name}.root", "update", "", compression) as file:
        ROOT.gRandom.SetSeed(1)
        filler = ROOT.Filler("Events", more)
        if before:
            before(filler)
        filler.fill(150)
        if not (after and after(filler)):
            file.Write()


def hadd(*arguments):
    subprocess.run(["hadd", *arguments], check=True, capture_output=True)


def autosaved(filler):
    """The last baskets lie in the tree's own record, as after a job that was stopped."""
    filler.tree.AutoSave("SaveSelf")
    return True


def two_cycles(filler):
    filler.tree.Write()
    filler.fill(30)


def late_branch(filler):
    filler.tree.Branch("late", filler.v.data(), "late/F")
    filler.fill(30)


def friend(name, events, *index, tree="Extra"):
    with ROOT.TFile(f"{name}.root", "update"):
        row = ROOT.TNtupleD(tree, "", "event:y:x")
        ROOT.SetOwnership(row, False)  # the file deletes it
        for event in events:
            row.Fill(event, 10 * event, -1)
        if index:
            row.BuildIndex(*index)
        row.Write()


def befriend(*friends):
    return lambda filler: [filler.tree.AddFriend(*words) for words in friends] and None


for name, code in {"none": 0, "zlib": 101, "lzma": 207, "old_zip": 301, "lz4": 404, "zstd": 505}.items():
    write(name, compression=code)
for more in "odd_leaves", "leaf_list", "vectors", "no_offsets", "no_offsets_odd_leaves", "no_offsets_vectors":
    write(more, more)
write("autosaved", after=autosaved)
write("autosaved_vectors", "vectors", after=autosaved)
write("autosaved_no_offsets", "no_offsets", after=autosaved)
write("clusters", before=lambda filler: filler.tree.SetAutoFlush(17))
write("cycles", after=two_cycles)
write("late_branch", "vectors", before=lambda filler: filler.v.reserve(9), after=late_branch)
write("weighted", before=lambda filler: filler.tree.SetWeight(0.25))
write("elsewhere", before=lambda filler: filler.tree.GetBranch("x").SetFile("baskets_of_x.root"))
hadd("-fk", "merged.root", "clusters.root", "zlib.root", "lz4.root")
hadd("-fk", "merged_vectors.root", "vectors.root", "autosaved_vectors.root")

friend("extra", range(150))
friend("extra", range(150), tree="Second")
friend("shuffled", reversed(range(-5, 200)), "event")
friend("short", range(100))
friend("reversed", reversed(range(150)))
friend("incomplete", range(1, 150), "event")
write("friends", after=befriend(("Extra", "extra.root"), ("other=Second", "extra.root")))
write("friends_vectors", "vectors", after=befriend(("Extra", "extra.root")))
friend("friend_beside", range(150))
write("friend_beside", after=befriend(("Extra", "")))
for name in "shuffled", "short", "reversed", "incomplete":
    write(f"friend_{name}", after=befriend(("Extra", f"{name}.root")))

with ROOT.TFile("chain.root", "recreate"):
    chain = ROOT.TChain("Events")
    chain.Add("zstd.root")
    chain.Write()

with ROOT.TFile("counters.root", "recreate") as file:
    ROOT.Filler("Events", "").tree.Write()
    ROOT.TParameter("float")("single", 2.5).Write()
    ROOT.TParameter("Long64_t")("whole", 2**40).Write()
    vector = ROOT.TVectorD(2)
    vector[1] = 7
    vector.Write("vector")
    cutflow = ROOT.TH1D("cutflow", "", 4, 0, 4)
    for place, label in (3, "weights"), (1, "events"):
        cutflow.GetXaxis().SetBinLabel(place, label)
        cutflow.SetBinContent(place, 100 * place)
    cutflow.Write()
    ROOT.TH2D("plane", "", 2, 0, 2, 2, 0, 2).Write()
    for index, folder in enumerate(["DF_10", "DF_9"]):
        file.mkdir(folder).cd()
        ROOT.TParameter("double")("sum", index + 1).Write()
        filler = ROOT.Filler("rows", "", 20 * (1 - index))
        filler.fill(20)
        filler.tree.Write()
hadd("counters_merged.root", "counters.root", "counters.root")

values = {}
for path in sorted(Path().glob("*.root")):
    with ROOT.TFile(str(path)) as file:
        tree = file.Get("Events")
        if tree and tree.ClassName() == "TTree" and tree.GetEntries():
            names = [branch.GetName() for branch in tree.GetListOfBranches()]
            names = [name for name in names if name not in ("text", "pair")]
            names += ["pair.a", "pair.b"] * (path.stem == "leaf_list")
            names += ["y", "Extra.x"] * path.stem.startswith("friend") + ["other.y"] * (
                path.stem == "friends"
            )
            values[path.stem] = {name: [list(row) for row in ROOT.drawn(tree, name)] for name in names}

for name, late_from in ("ntuple", 0), ("ntuple_late", 55), ("ntuple_late_start", 10):
    ROOT.ntuple(f"{name}.root", late_from)
hadd("ntuple_merged.root", "ntuple.root", "ntuple.root")
hadd("ntuple_late_merged.root", "ntuple_late.root", "ntuple_late.root")
for path in Path().glob("ntuple*.root"):
    values[path.stem] = {str(name): [list(row) for row in rows] for name, rows in ROOT.viewed(str(path))}
Path("values.json").write_text(json.dumps(values))
