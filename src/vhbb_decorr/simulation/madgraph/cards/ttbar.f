c     Keeps the top pairs that could pass the selection. The limits lie well outside the selection's.
      logical function dummy_cuts(p)
      implicit none
      include 'nexternal.inc'
      double precision p(0:3,nexternal)
      double precision least_met, least_dphi_met_bb, most_dphi_bb
      double precision least_b_pt, most_b_eta, jet_pt, jet_eta, jet_dr
      parameter (least_met = 130d0)
      parameter (least_dphi_met_bb = 1.6d0, most_dphi_bb = 2.7d0)
      parameter (least_b_pt = 12d0, most_b_eta = 2.8d0)
      parameter (jet_pt = 40d0, jet_eta = 4d0, jet_dr = 0.7d0)
      logical is_j(nexternal), is_a(nexternal), is_l(nexternal)
      logical is_b(nexternal), is_nu(nexternal), is_heavy(nexternal)
      logical is_onium(nexternal), do_cuts(nexternal)
      common /to_specisa/ is_j, is_a, is_l, is_b, is_nu, is_heavy,
     &  is_onium, do_cuts
      double precision pt, rap, r2, delta_phi
      external pt, rap, r2, delta_phi
      double precision bb(0:3), met(0:3)
      integer b(2), i, k, bottoms, jets, leptons, lost
      logical apart

      dummy_cuts = .false.
      bottoms = 0
      do i = 3, nexternal
        if (is_b(i)) then
          if (pt(p(0,i)) .lt. least_b_pt) return
          if (abs(rap(p(0,i))) .gt. most_b_eta) return
          bottoms = bottoms + 1
          b(bottoms) = i
        endif
      enddo
      if (delta_phi(p(0,b(1)), p(0,b(2))) .gt. most_dphi_bb) return
      bb = p(:,b(1)) + p(:,b(2))

c     Two hard light quarks, apart from all other quarks, would make four jets.
      jets = 0
      do i = 3, nexternal
        if (is_j(i)) then
          apart = pt(p(0,i)) .gt. jet_pt .and. abs(rap(p(0,i))) .lt. jet_eta
          do k = 3, nexternal
            if (k .ne. i .and. (is_j(k) .or. is_b(k))) then
              if (r2(p(0,i), p(0,k)) .lt. jet_dr**2) apart = .false.
            endif
          enddo
          if (apart) jets = jets + 1
        endif
      enddo
      if (jets .ge. 2) return

c     A tau or a lost muon adds to the MET, so try each set of charged leptons.
      do lost = 0, 3
        met = 0d0
        leptons = 0
        do i = 3, nexternal
          if (is_nu(i)) met = met + p(:,i)
          if (is_l(i)) then
            if (btest(lost, leptons)) met = met + p(:,i)
            leptons = leptons + 1
          endif
        enddo
        if (pt(met) .gt. least_met) then
          if (delta_phi(met, bb) .ge. least_dphi_met_bb) dummy_cuts = .true.
        endif
      enddo
      return
      end
