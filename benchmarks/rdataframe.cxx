// The 0-lepton selection in compiled RDataFrame, on one core, written for speed: nothing is left to the interpreter,
// and a branch is read only for the events that reach it. Like ours, it writes the selected events.
//   rdataframe OUT.root
// Each line of the standard input has paths, separated by tabs, and is answered by their cutflow in JSON.
#include <Math/Vector4D.h>
#include <ROOT/RDataFrame.hxx>

#include <cmath>
#include <iostream>
#include <sstream>

using ROOT::RVecB;
using ROOT::RVecF;
using ROOT::RVecI;
using RVecU8 = ROOT::RVec<UChar_t>;
using Jet = ROOT::Math::PtEtaPhiMVector;
using Jets = ROOT::RVec<Jet>;
using Node = ROOT::RDF::RNode;

constexpr double degree = M_PI / 180;

double apart(double one, double other) { return std::abs(std::remainder(one - other, 2 * M_PI)); }
double efficiency(const Jet &jet) { return 0.8 * std::tanh(0.003 * jet.Pt()) * 30 / (1 + 0.086 * jet.Pt()); }

struct Found {
   Jets all, b;
};

Found find_jets(const RVecF &pt, const RVecF &eta, const RVecF &phi, const RVecF &mass, const RVecU8 &flavour,
                const RVecI &id)
{
   Found found;
   for (std::size_t i = 0; i < pt.size(); ++i) {
      const bool central = std::abs(eta[i]) < 2.5;
      if (!((pt[i] > 20 && central) || (pt[i] > 30 && std::abs(eta[i]) < 4.5)) || (!id.empty() && id[i] < 2))
         continue;
      found.all.emplace_back(pt[i], eta[i], phi[i], mass[i]);
      if (central && flavour[i] == 5)
         found.b.push_back(found.all.back());
   }
   if (found.b.size() == 2 && found.b[1].Pt() > found.b[0].Pt())
      std::swap(found.b[0], found.b[1]);
   return found;
}

Node veto_leptons(Node events, bool identified)
{
   const auto stored = [](const RVecF &electrons, const RVecF &muons) {
      const auto hard = [](float pt) { return pt > 7; };
      return std::none_of(electrons.begin(), electrons.end(), hard) && std::none_of(muons.begin(), muons.end(), hard);
   };
   const auto standard = [](const RVecF &electrons, const RVecI &id, const RVecF &muons, const RVecB &loose,
                            const RVecF &isolation) {
      for (std::size_t i = 0; i < electrons.size(); ++i)
         if (electrons[i] > 7 && id[i] >= 1)
            return false;
      for (std::size_t i = 0; i < muons.size(); ++i)
         if (muons[i] > 7 && loose[i] && isolation[i] < 0.25)
            return false;
      return true;
   };
   if (!identified)
      return events.Filter(stored, {"Electron_pt", "Muon_pt"}, "lepton_veto");
   return events.Filter(
      standard, {"Electron_pt", "Electron_cutBased", "Muon_pt", "Muon_looseId", "Muon_pfRelIso04_all"}, "lepton_veto");
}

void select(const std::vector<std::string> &paths, const char *out)
{
   ROOT::RDataFrame frame("Events", paths);
   const bool identified = frame.HasColumn("Jet_jetId");
   auto entries = frame.Count();
   Node events = veto_leptons(frame, identified).Filter([](float met) { return met > 150; }, {"MET_pt"}, "met");
   if (!identified)
      events = events.Define("Jet_jetId", [] { return RVecI(); });

   const auto cut = [&](const char *name, auto passes) { events = events.Filter(passes, {"jets", "MET_phi"}, name); };
   const auto column = [&](const char *name, auto value) { events = events.Define(name, value, {"jets", "MET_phi"}); };
   events = events.Define("jets", find_jets, {"Jet_pt", "Jet_eta", "Jet_phi", "Jet_mass", "Jet_hadronFlavour", "Jet_jetId"});
   const auto ht = [](const Found &jets, float) {
      double sum = 0;
      for (const auto &jet : jets.all)
         sum += jet.Pt();
      return sum;
   };
   const auto recoil = [](const Found &jets, float phi) { return apart((jets.b[0] + jets.b[1]).Phi(), phi); };
   cut("two_b_jets", [](const Found &jets, float) { return jets.b.size() == 2; });
   cut("leading_b_pt", [](const Found &jets, float) { return jets.b[0].Pt() > 45; });
   cut("jet_count", [](const Found &jets, float) { return jets.all.size() <= 3; });
   cut("ht", [=](const Found &jets, float) { return ht(jets, 0) > (jets.all.size() == 2 ? 120 : 150); });
   cut("dphi_met_jets", [](const Found &jets, float phi) {
      return std::all_of(jets.all.begin(), jets.all.end(),
                         [=](const Jet &jet) { return apart(jet.Phi(), phi) > 30 * degree; });
   });
   cut("dphi_met_bb", [=](const Found &jets, float phi) { return recoil(jets, phi) > 120 * degree; });
   cut("dphi_bb", [](const Found &jets, float) { return apart(jets.b[0].Phi(), jets.b[1].Phi()) < 140 * degree; });

   column("mbb", [](const Found &jets, float) { return (jets.b[0] + jets.b[1]).M(); });
   column("deta_bb", [](const Found &jets, float) { return std::abs(jets.b[0].Eta() - jets.b[1].Eta()); });
   column("dr_bb", [](const Found &jets, float) {
      return std::hypot(jets.b[0].Eta() - jets.b[1].Eta(), apart(jets.b[0].Phi(), jets.b[1].Phi()));
   });
   column("pt_b1", [](const Found &jets, float) { return jets.b[0].Pt(); });
   column("pt_b2", [](const Found &jets, float) { return jets.b[1].Pt(); });
   column("n_jets", [](const Found &jets, float) { return double(jets.all.size()); });
   column("ht", ht);
   column("dphi_met_bb", recoil);
   events = events.Define(
      "weight", [](const Found &jets, float weight) { return weight * efficiency(jets.b[0]) * efficiency(jets.b[1]); },
      {"jets", "genWeight"});

   auto report = events.Report();
   ROOT::RDF::RSnapshotOptions options;
   options.fCompressionAlgorithm = ROOT::RCompressionSetting::EAlgorithm::kLZ4;
   using D = double;
   events.Snapshot<UInt_t, UInt_t, ULong64_t, float, D, D, D, D, D, D, D, D, D>(
      "events", out,
      {"run", "luminosityBlock", "event", "MET_pt", "weight", "mbb", "deta_bb", "dr_bb", "pt_b1", "pt_b2", "n_jets", "ht",
       "dphi_met_bb"},
      options);
   std::cout << "{\"all\": " << *entries;
   for (const auto &step : *report)
      std::cout << ", \"" << step.GetName() << "\": " << step.GetPass();
   std::cout << "}" << std::endl;
}

int main(int, char **arguments)
{
   for (std::string line; std::getline(std::cin, line);) {
      std::vector<std::string> paths;
      std::istringstream words(line);
      for (std::string path; std::getline(words, path, '\t');)
         paths.push_back(path);
      select(paths, arguments[1]);
   }
}
