import pickle

from rules.epi import LINE, accelerated, coil_kspace

from aloha_mri.corrections.epi.estimation import follow


def test_an_estimate_can_pass_to_another_process():
    known = accelerated(6, None)
    kspace, backward = coil_kspace(coils=6) * (LINE % 2 == 0)[:, None], LINE % 4 == 2
    assert known.fill and known.settled
    assert follow(pickle.loads(pickle.dumps(known)), kspace, backward).phase == follow(known, kspace, backward).phase
